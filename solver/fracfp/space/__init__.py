"""The finite element discretisation: from a problem to the matrices M and G(t), and the loads."""
