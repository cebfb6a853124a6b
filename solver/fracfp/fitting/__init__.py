"""Estimating parameters from measured curves, by least squares."""
