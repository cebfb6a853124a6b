"""Choosing the time steps, and driving the scheme through them."""
