"""The linear system S W = b of each time step, solved on the mesh, and its mass balance."""
