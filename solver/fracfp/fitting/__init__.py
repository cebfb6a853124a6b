"""Parameters from measured curves, by least squares."""
