"""A posteriori error estimates for a run, and mesh refinement to a tolerance.

- After a run, `estimates.py` solves the problem again with other steps and on another mesh, within
  the cost that `budget.py` allows. `richardson.py` turns the differences into errors.
- `resolution.py` looks for features of the data that both meshes would miss.
- `report.py` prints the errors, and warns of those that are large.
- Before a run, `adaptation.py` refines the mesh if the user has given `mesh.tolerance`.
"""
