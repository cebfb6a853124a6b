"""Telling a jump in x from a kink and from a steep slope."""

import numpy as np
import pytest
import ufl

from fracfp.coefficients.fields import Field
from fracfp.coefficients.jumps_in_space import is_rough, jumps_within_cells
from fracfp.coefficients.sampling import InCells
from support import unit_domain

# By name: the field, whether it is rough on this mesh, and whether it truly jumps.
FIELDS = {
    "smooth": (lambda x: ufl.sin(9 * x[0]), False, False),
    "kink": (lambda x: abs(x[0] - 0.437), False, False),
    "two branches that meet": (lambda x: ufl.conditional(x[0] < 0.43, x[0], 0.43), False, False),
    "steep": (lambda x: ufl.atan((x[0] - 0.437) / 1e-5), True, False),
    "jump in a cell": (lambda x: x[0] ** 2 + ufl.conditional(x[0] < 0.437, 0, 0.1), True, True),
    "jump on a facet": (lambda x: ufl.conditional(x[0] < 0.5, 0, 1), True, True),
    "numpy jump": (lambda x: np.where(np.array(x[0], float) < 0.437, 0.0, 1.0), True, True),
}


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("name", FIELDS)
def test_rough_fields_and_true_jumps(name, dim):
    data, rough, jumps = FIELDS[name]
    cells = InCells(Field("energy", data, unit_domain(dim, 10), 1))
    assert (is_rough(cells, 0), jumps_within_cells(cells, 0)) == (rough, jumps)
