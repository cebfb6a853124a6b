"""The L1 time step, its initial data and its steady state. Start reading at `step.py`."""
