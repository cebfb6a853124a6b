"""Refusals of bad data, and warnings."""
