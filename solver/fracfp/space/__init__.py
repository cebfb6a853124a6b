"""Finite elements: from a problem to the matrices M and G(t) and the load vectors."""
