"""The L1 step, and what drives it."""
