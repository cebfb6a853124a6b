"""What every part stands on: errors, MPI, RAM and operators."""
