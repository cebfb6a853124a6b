"""What the user states: the equation, its boundary conditions and the method."""
