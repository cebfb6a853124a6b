"""Finite elements: from a problem to the matrices M and G(t), the loads and the walls."""
