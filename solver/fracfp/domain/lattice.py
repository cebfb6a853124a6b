"""Subdividing a reference cell into smaller cells of the same type, called its children."""

from functools import cache
from itertools import permutations, product

import basix
import numpy as np

VTK_TYPES = {"interval": 3, "triangle": 5, "quadrilateral": 9, "tetrahedron": 10, "hexahedron": 12}


def lagrange(cell_type: str, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with evenly spaced nodes."""
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[cell_type], degree, basix.LagrangeVariant.equispaced
    )


def inner_order(cell_type: str, order: int) -> int:
    """Return the lowest quadrature degree from `order` on whose points all avoid the facets.

    Data may jump on a facet, where their value would be ambiguous.
    """
    return {4: 6, 5: 6, 7: 8}.get(order, order) if cell_type == "tetrahedron" else order


def children(cell_type: str, n: int) -> np.ndarray:
    """Return the vertices of the nᵈ children, with the shape (children, vertices, coordinates)."""
    reference = basix.geometry(basix.CellType[cell_type])
    dim = reference.shape[1]
    corners = np.array(list(product(range(n), repeat=dim)))
    if len(reference) > dim + 1:
        return (corners[:, None] + reference) / n
    # Freudenthal's simplices in the wedge y₀ ≥ y₁ ≥ …, which is the reference simplex sheared.
    y = (corners[:, None, None] + kuhn_simplices(dim)).reshape(-1, dim + 1, dim)
    x = -np.diff(y, axis=-1, append=0)
    return x[(x >= 0).all(axis=(1, 2))] / n


def kuhn_simplices(dim: int) -> np.ndarray:
    """Return the vertices of the d! simplices of Kuhn's triangulation of the unit cube."""
    moves = np.eye(dim)[np.array(list(permutations(range(dim))))]
    return np.concatenate([np.zeros((len(moves), 1, dim)), moves.cumsum(axis=1)], axis=1)


@cache
def child_nodes(cell_type: str, n: int, degree: int) -> np.ndarray:
    """Return each child's nodes of this degree, as indices into the parent's nodes of degree n ×
    degree.
    """
    shape_functions = lagrange(cell_type, 1).tabulate(0, lagrange(cell_type, degree).points)
    points = shape_functions[0, :, :, 0] @ children(cell_type, n)
    lattice = lagrange(cell_type, n * degree).points
    return np.abs(points[:, :, None] - lattice).sum(axis=-1).argmin(axis=-1)


def child_sides(cell_type: str) -> np.ndarray:
    """Return, for each facet of a cell, the sides (see `MeshArrays`) of its children that lie in
    it.
    """
    facets = facet_vertices(cell_type)
    centres = children(cell_type, 2)[:, facets].mean(axis=2)
    shape = lagrange(cell_type, 1).tabulate(0, centres.reshape(-1, centres.shape[-1]))[0, :, :, 0]
    return np.array([np.flatnonzero(np.isclose(shape[:, f].sum(axis=1), 1)) for f in facets])


def facet_vertices(cell_type: str) -> np.ndarray:
    """Return the vertices of each facet of the reference cell."""
    return np.array(basix.topology(basix.CellType[cell_type])[-2])
