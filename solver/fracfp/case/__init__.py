"""Case files: converting TOML and formulas into a problem, a grid, a method and an output."""
