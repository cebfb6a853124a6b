"""Formulas, as case files and Python give them in strings."""
