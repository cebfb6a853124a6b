"""Which of a file's cell arrays holds the groups."""

from collections.abc import Sequence

import numpy as np

from fracfp.base.errors import InputError, suggest
from fracfp.domain.formats.contents import Block

_BOOKKEEPING = (
    "gmsh:geometrical",
    "vtkGhostType",
    "vtkOriginalCellIds",
    "vtkProcessId",
    "CellType",
)
# These arrays hold the groups by definition, with 0 for no group.
_CERTAIN = ("gmsh:physical", "medit:ref")
# With more cells than this, an array with a value of its own for each is no grouping.
_FEW_CELLS = 8


def choose_groups(blocks: list[Block], tags: Sequence[str]) -> dict[int, list[str]]:
    """Group the cells of each dimension by an array that `tags` names, or else by the only likely
    one.

    Return, by dimension, the likely arrays if there are several, so that the user can be asked to
    choose.
    """
    names = list(dict.fromkeys(name for block in blocks for name in block.arrays))
    for name in tags:
        if name not in names:
            raise InputError("tags", f"the file has no cell array {name} {suggest(name, names)}")
    undecided = {}
    for dim in {block.dim for block in blocks if block.arrays}:
        some = [block for block in blocks if block.dim == dim]
        arrays = {
            name: np.concatenate(values)
            for name in names
            if (values := [block.arrays[name] for block in some if name in block.arrays])
        }
        chosen = [name for name in tags if name in arrays] or _likely(arrays)
        if whole := [name for name in chosen if not _is_whole(arrays[name])]:
            raise InputError("tags", f"the array {whole[0]} does not hold one whole number a cell")
        if len(chosen) > 1 and not _complement(some, chosen, arrays):
            undecided[dim] = chosen
            continue
        for block in some:
            for name in set(chosen) & set(block.arrays):
                block.group_by(block.arrays[name].ravel(), zero=name not in _CERTAIN)
    return undecided


def _likely(arrays: dict[str, np.ndarray]) -> list[str]:
    names = [
        name for name, values in arrays.items() if name not in _BOOKKEEPING and _is_whole(values)
    ]
    names = [
        name for name in names if not len(np.unique(arrays[name])) == len(arrays[name]) > _FEW_CELLS
    ]
    for preferred in (
        lambda name: name in _CERTAIN,
        lambda name: arrays[name].dtype.kind in "iu",
        lambda name: arrays[name].any(),
        lambda name: not _counts(arrays[name]) or "id" not in name.lower(),
    ):
        names = list(filter(preferred, names)) or names
    copies = [
        any(np.array_equal(arrays[a], arrays[b]) for a in names[:i]) for i, b in enumerate(names)
    ]
    return [name for name, copy in zip(names, copies, strict=True) if not copy]


def _is_whole(values: np.ndarray) -> bool:
    return values.size == len(values) and bool(
        (np.isfinite(values) & (values == np.round(values))).all()
    )


def _counts(values: np.ndarray) -> bool:
    """Tell whether the values merely number the cells, as 0, 1, 2, … or 1, 2, 3, … do."""
    return values.flat[0] in (0, 1) and bool((np.diff(values.ravel()) == 1).all())


def _complement(blocks: list[Block], names: list[str], arrays: dict[str, np.ndarray]) -> bool:
    """Tell whether the arrays can be merged, because they cover different blocks with different
    numbers.
    """
    numbers = [np.unique(arrays[name]) for name in names]
    apart = all(len(set(names) & set(block.arrays)) <= 1 for block in blocks)
    return apart and len(np.unique(np.concatenate(numbers))) == sum(map(len, numbers))
