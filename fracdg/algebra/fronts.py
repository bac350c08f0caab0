"""The plan of a multifrontal elimination, from a pattern alone.

Each box of a dissection has a front: a dense matrix on its own unknowns, the pivots, and on the border of later
unknowns to which they are coupled. The fronts of one depth are independent. Those of like size are padded to one shape
and form a batch, so that NumPy can treat them all in one call.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import sparse

from fracdg.algebra.dissection import dissect
from fracdg.support.arrays import CACHE_FLOATS, Array

_PADDING = 1.2  # Sizes within this factor of each other may share a batch.
_BATCH_FLOATS = 2 * CACHE_FLOATS  # Smaller batches would cost Python's time in each solve.
# Floats of fronts for each unknown, beyond which an ordering by minimum degree is the faster. A uniform square has 33
# on its largest level, and on all levels 15 times the binary logarithm of the unknowns.
_LARGEST_LEVEL = 80
_LARGEST_TOTAL = 21


@dataclass
class Batch:
    """Fronts of one shape, which lie one after another from `offset` in the storage of their level."""

    offset: int
    unknowns: Array
    """Shape (fronts, width). Padding has the number of one more unknown."""
    pivots: Array
    """The first columns of `unknowns`."""
    border: Array
    """The others."""
    parent_rows: Array = field(init=False)
    """For each unknown of the border, where its row starts in the storage of the next level."""
    parent_columns: Array = field(init=False)
    """And its place within a row there. Padding has zeros, which may be added anywhere."""


@dataclass(frozen=True)
class Level:
    """The fronts of one depth, which take so many `floats`."""

    floats: int
    batches: list[Batch]
    entries: Array
    """The numbers of the entries of the matrix that lie in the rows of its pivots, from the diagonal on."""
    places: Array
    """Theirs in the storage."""
    mirrored_places: Array
    """Those of the same entries of the transpose."""


def plan_fronts(pattern: sparse.csr_array, points: Array) -> list[Level] | None:
    """The levels from the leaves to the root, or None if the dissection is too poor to pay."""
    count = pattern.shape[0]
    depths, paths = dissect(pattern, points)
    # From here on, the unknowns are numbered in the order of their elimination.
    order = np.argsort(-((1 << depths) + paths), kind="stable")
    paths = paths[order]
    rows, columns, entries = _upper_triangle(pattern, order)
    level_starts = np.append(0, np.cumsum(np.bincount(depths)[::-1]))
    entry_starts = np.searchsorted(rows, level_starts)
    originals = np.append(order, count)

    levels = []
    floats = 0
    inherited = np.zeros(0, np.int64)
    children: list[tuple[Batch, Array]] = []
    for number, (first, stop) in enumerate(pairwise(level_starts)):
        own = slice(*entry_starts[number : number + 2])
        # A member is an unknown in a front. Its key holds both numbers, so the pivots of a front come first.
        keys = np.concatenate([inherited, paths[rows[own]] * count + columns[own]])
        keys, members = _distinct(keys)
        boxes, unknowns = np.divmod(keys, count)
        is_pivot = unknowns < stop
        layout = _Layout(boxes, is_pivot)
        floats += layout.floats
        if layout.floats > _LARGEST_LEVEL * count or floats > _LARGEST_TOTAL * count * math.log2(count):
            return None

        of_children = members[: inherited.size]
        parent_rows = np.append(layout.rows[of_children], 0)
        parent_columns = np.append(layout.columns[of_children], 0)
        for batch, border in children:
            batch.parent_rows = parent_rows[border]
            batch.parent_columns = parent_columns[border]

        inherited = (boxes[~is_pivot] >> 1) * count + unknowns[~is_pivot]
        among_inherited = np.append(np.cumsum(~is_pivot) - 1, -1)
        padded = originals[np.append(unknowns, count)]
        children = []
        for offset, pivots, border in layout.batches:
            batch = Batch(offset, padded[np.hstack([pivots, border])], padded[pivots], padded[border])
            children.append((batch, among_inherited[border]))

        member_of_pivot = np.empty(stop - first, int)
        member_of_pivot[unknowns[is_pivot] - first] = np.flatnonzero(is_pivot)
        of_rows = member_of_pivot[rows[own] - first]
        of_columns = members[of_children.size :]
        places = layout.rows[of_rows] + layout.columns[of_columns]
        mirrored_places = layout.rows[of_columns] + layout.columns[of_rows]
        levels.append(Level(layout.floats, [batch for batch, _ in children], entries[own], places, mirrored_places))
    for root, no_border in children:
        root.parent_rows = root.parent_columns = no_border
    return levels


def _upper_triangle(pattern: sparse.csr_array, order: Array) -> tuple[Array, Array, Array]:
    """After the unknowns are put in this order: its rows, which ascend, its columns, and the numbers of its entries."""
    numbers = np.arange(pattern.nnz, dtype=pattern.indptr.dtype)
    permuted = sparse.csr_array((numbers, pattern.indices, pattern.indptr), pattern.shape)[order]
    ascending = np.arange(order.size, dtype=pattern.indices.dtype)
    ranks = np.empty_like(ascending)
    ranks[order] = ascending
    rows = np.repeat(ascending, np.diff(permuted.indptr))
    columns = ranks.take(permuted.indices)
    upper = np.flatnonzero(columns >= rows)
    return rows[upper], columns[upper], permuted.data[upper]


def _distinct(keys: Array) -> tuple[Array, Array]:
    """As `np.unique` with the inverse. A stable sort is several times faster on keys that are nearly in order."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    is_new = np.diff(ordered, prepend=-1) > 0
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


class _Layout:
    """Where the fronts of a level lie in its storage. The members come sorted by their `boxes`, with the pivots first.

    Attributes:
        floats: the size of the storage.
        rows: for each member, where its row starts.
        columns: its place within a row.
        batches: the offset of each, and the members of its pivots and of its borders, with -1 for padding.
    """

    def __init__(self, boxes: Array, is_pivot: Array) -> None:
        starts = np.flatnonzero(np.diff(boxes, prepend=-1))
        sizes = np.diff(starts, append=boxes.size)
        pivots = np.add.reduceat(is_pivot, starts, dtype=int)
        borders = sizes - pivots
        classes = np.floor(np.log1p([pivots, borders]) / np.log(_PADDING)).astype(int)
        shapes = classes[0] * (classes[1].max(initial=0) + 1) + classes[1]
        by_shape = np.argsort(shapes, kind="stable")

        self.floats = 0
        self.batches: list[tuple[int, Array, Array]] = []
        # The last entries take what is written for padding.
        self.rows = np.empty(boxes.size + 1, int)
        self.columns = np.empty(boxes.size + 1, int)
        for alike in np.split(by_shape, np.flatnonzero(np.diff(shapes[by_shape])) + 1) if boxes.size else ():
            step = max(1, _BATCH_FLOATS // sizes[alike].max() ** 2)
            for fronts in np.split(alike, range(step, alike.size, step)):
                self._add(
                    _ranges(starts[fronts], pivots[fronts]), _ranges(starts[fronts] + pivots[fronts], borders[fronts])
                )

    def _add(self, pivots: Array, border: Array) -> None:
        members = np.hstack([pivots, border])
        width = members.shape[1]
        self.rows[members] = self.floats + width * np.arange(members.size).reshape(members.shape)
        self.columns[members] = np.arange(width)
        self.batches.append((self.floats, pivots, border))
        self.floats += width * members.size


def _ranges(starts: Array, lengths: Array) -> Array:
    """One in each row, padded with -1."""
    steps = np.arange(lengths.max())
    return np.where(steps < lengths[:, None], starts[:, None] + steps, -1)
