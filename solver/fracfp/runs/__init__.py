"""Whole runs, from a problem to its results, and the public functions that start them."""
