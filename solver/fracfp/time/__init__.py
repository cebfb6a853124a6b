"""Everything about time alone: grids, the kernel, histories and step control."""
