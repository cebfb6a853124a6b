"""Everything about time alone: grids, L1 weights, histories and step control."""
