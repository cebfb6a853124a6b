"""Series of runs that measure errors: the paper's tables, and convergence of a case."""
