"""Foundations that every other package uses: errors, MPI helpers, memory limits and operators."""
