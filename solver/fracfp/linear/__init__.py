"""The sequence of linear systems Sⁿ Wⁿ = bⁿ, solved with PETSc."""
