"""Meshes with named boundaries and regions: built-in shapes and mesh files."""
