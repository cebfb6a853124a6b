"""Parsers of mesh files. Each gives a `Contents`."""
