"""Whole runs, and the calls that start them."""
