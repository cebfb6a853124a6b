"""Time steps in a reduced basis, which is built during the run.

The solutions of a whole run usually lie, to within the solver's tolerance, in a space of some 40 to
80 dimensions. So U and its history are stored as coordinates in an orthonormal basis of that space,
and most steps solve a small dense system at a cost that does not depend on the mesh. See
Quarteroni, Manzoni and Negri, "Reduced Basis Methods for Partial Differential Equations" (2016).

- `basis.py` holds the basis, and the projections of matrices and vectors onto it.
- `vectors.py` stores its vectors.
- `galerkin.py` solves a step in the basis, and enriches the basis if the residual is too large.
- `pod.py` chooses what to keep when the basis is full.
- `coordinates.py` evaluates the observables and the mass balance in the basis.
- `manager.py` moves a run into the basis, and back to the mesh where the basis does not pay.
"""
