"""Series of runs: the paper's tables, convergence studies and parameter sweeps."""
