"""Groups from cell arrays, for the formats that have no other place for them: VTK, VTU and XDMF."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from fracdg.arrays import Array
from fracdg.io.meshes import shapes
from fracdg.io.meshes.contents import Block, by_value

_TAG_NAME = re.compile(
    r"physical|material|region|domain|marker|label|zone|entityid|name_to_read|(tag|ref|\bmat)(s|_?ids?)?$",
    re.IGNORECASE,
)
_BOOKKEEPING = re.compile(
    r"^skfem:|^vtk|gmsh:(?!physical)|ghost|global|original|pedigree|partition|proc(ess(or)?)?_?(id)?$|rank$",
    re.IGNORECASE,
)
_NO_GROUP = {"gmsh:physical": 0, "CellEntityIds": -1}
# Up to this many cells may well have a tag each; more, and the array merely counts them.
_FEW = 10
_SKFEM_FACETS = {
    shapes.INTERVAL: [[0], [1]],
    shapes.TRIANGLE: [[0, 1], [1, 2], [0, 2]],
    shapes.QUADRILATERAL: [[0, 1], [1, 2], [2, 3], [0, 3]],
    shapes.TETRAHEDRON: [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
}


class CellArray(NamedTuple):
    """One value for each element of a block."""

    name: str
    block: Block
    values: Array


def add_groups(blocks: list[Block], arrays: list[CellArray], tags: list[CellArray] | None = None) -> list[Block]:
    """The blocks with groups from those `arrays` that look like tags, and from `tags`, which are known to be."""
    scalars = [array._replace(values=array.values.ravel()) for array in arrays if _is_whole(array)]
    chosen = _likely_tags(scalars) + [
        array._replace(values=array.values.ravel()) for array in tags or [] if _is_whole(array)
    ]
    for dimension in range(4):
        _number_groups([array for array in chosen if array.block.shape.dimension == dimension])
    return blocks + [facets for array in scalars for facets in _skfem_groups(array)]


def _is_whole(array: CellArray) -> bool:
    values = array.values
    if values.size != len(array.block.nodes):
        return False
    return values.dtype.kind in "iu" or bool(np.all(np.isfinite(values) & (values == np.round(values))))


def _likely_tags(arrays: list[CellArray]) -> list[CellArray]:
    by_name = defaultdict(list)
    for array in arrays:
        if not _BOOKKEEPING.search(array.name):
            by_name[array.name].append(array)
    names = [name for name in by_name if _TAG_NAME.search(name)]
    names = names or [name for name, parts in by_name.items() if _classifies(parts)]
    # Writers fill in 0 or -1 for the dimensions that an array says nothing about.
    candidates = [array for name in names for array in by_name[name]]
    telling = {
        (name, block.shape.dimension) for name, block, values in candidates if not np.isin(values, (0, -1)).all()
    }
    return [array for array in candidates if (array.name, array.block.shape.dimension) in telling]


def _classifies(parts: list[CellArray]) -> bool:
    values = np.concatenate([part.values for part in parts])
    return parts[0].values.dtype.kind in "iu" and (len(values) <= _FEW or len(np.unique(values)) < len(values))


def _number_groups(arrays: list[CellArray]) -> None:
    """Several arrays on one dimension give names such as "material=2", and numbers only where these are unique."""
    groups = [
        (name, value, block, rows)
        for name, block, values in arrays
        for value, rows in by_value(values)
        if value != _NO_GROUP.get(name)
    ]
    several = len({name for name, *_ in groups}) > 1
    uses = Counter(value for _, value in {group[:2] for group in groups})
    for name, value, block, rows in groups:
        block.add_group(value if uses[value] == 1 else None, f"{name}={value}" if several else None, rows)


def _skfem_groups(array: CellArray) -> list[Block]:
    """scikit-fem stores a region as 0 or 1 in each cell, and a boundary as one bit for each facet of a cell."""
    name, block, values = array
    if name.startswith("skfem:s:"):
        block.add_group(None, name.removeprefix("skfem:s:"), np.flatnonzero(values))
    if not name.startswith("skfem:b:") or block.shape not in _SKFEM_FACETS:
        return []
    facets = np.array(_SKFEM_FACETS[block.shape])
    cells, sides = np.nonzero(values.astype(np.int64)[:, None] >> np.arange(len(facets)) & 1)
    part = Block(shapes.FACET_SHAPES[facets.shape[1]], block.nodes[cells[:, None], facets[sides]])
    part.add_group(None, name.removeprefix("skfem:b:"))
    return [part]
