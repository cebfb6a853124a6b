"""What a run leaves: observables, fields, checkpoints and plots."""
