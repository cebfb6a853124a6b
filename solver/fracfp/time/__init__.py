"""Everything that concerns time alone: grids, the memory kernel, histories and step
size control.
"""
