"""What a run records: its observables, the frames of u, its summary and its checkpoint."""
