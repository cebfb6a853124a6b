"""Parsers of mesh files. Each returns a `Contents` (see `contents.py`)."""
