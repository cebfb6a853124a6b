"""Case files: from TOML and formulas to a problem, a grid, a method and an output."""
