"""Measured tables, images and earlier results, as functions."""
