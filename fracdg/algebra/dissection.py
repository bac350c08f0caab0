"""Nested dissection of a mesh by its coordinates.

Space is halved again and again into a binary tree of boxes. The path to a point is the string of bits in its code. An
unknown belongs to the smallest box around it, unless it is needed to separate the two halves of a larger one. So two
unknowns are coupled only if the box of one contains that of the other. That holds for any coordinates, which decide
nothing but the size of the separators.
"""

import math

import numpy as np
from scipy import ndimage, sparse

from fracdg.support.arrays import Array

_LEAF = 24  # unknowns. Smaller boxes cost more calls of BLAS, and larger ones more fill-in.
_SPARE_DEPTH = 6  # halvings beyond one box for each unknown, for where the mesh is finer than elsewhere
_SAMPLED_EDGES = 10_000  # They tell how many cells lie along each axis.


def dissect(pattern: sparse.csr_array, points: Array) -> tuple[Array, Array]:
    """For each unknown the depth of its box, and the path to that. The path to the parent lacks the last bit.

    The `pattern` is symmetric, and `points` has shape (axes, unknowns).
    """
    count = pattern.shape[0]
    rows = np.repeat(np.arange(count, dtype=pattern.indices.dtype), np.diff(pattern.indptr))
    bits = math.ceil(math.log2(count)) + _SPARE_DEPTH
    codes = _codes(points, rows, pattern.indices, bits)
    depths = _leaf_depths(codes, bits)

    leaves = codes >> (bits - depths) << (bits - depths)
    crossing = np.flatnonzero(leaves.take(rows) < leaves.take(pattern.indices))
    lower = rows[crossing]
    upper = pattern.indices[crossing]
    cut_depths = _shared_bits(codes[lower], codes[upper], bits)
    for depth in range(cut_depths.max(initial=-1) + 1):
        edges = np.flatnonzero(cut_depths == depth)
        is_open = (depths[lower[edges]] > depth) & (depths[upper[edges]] > depth)
        depths[lower[edges[is_open]]] = depth
    return depths, codes >> (bits - depths)


def _codes(points: Array, tails: Array, heads: Array, bits: int) -> Array:
    """Each halving is across the axis along which a box has the most cells."""
    quantiles = np.array([_quantiles(coordinates) for coordinates in points])
    edges = np.random.default_rng(0).integers(tails.size, size=_SAMPLED_EDGES)
    steps = np.abs(quantiles[:, tails[edges]] - quantiles[:, heads[edges]]).mean(axis=1)
    cells = np.divide(1, steps, out=np.zeros_like(steps), where=steps > 0)
    # For each axis, what each of its intervals adds to the code.
    tables = [np.zeros(1, np.int64) for _ in points]
    for bit in reversed(range(bits)):
        axis = cells.argmax()
        cells[axis] /= 2
        tables[axis] = np.add.outer(tables[axis], [0, 1 << bit]).ravel()
    parts = [table[(table.size * along).astype(int)] for table, along in zip(tables, quantiles, strict=True)]
    return np.sum(parts, axis=0)


def _quantiles(coordinates: Array) -> Array:
    """The share of the coordinates below each, which makes a graded mesh uniform.

    Single precision keeps a row of points together that only rounding tells apart.
    """
    rounded = (coordinates / (np.abs(coordinates).max() or 1)).astype(np.float32)
    _, which, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    return ((np.cumsum(counts) - counts) / coordinates.size)[which]


def _leaf_depths(codes: Array, bits: int) -> Array:
    """That of the first box around each unknown that holds no more than `_LEAF`."""
    order = np.argsort(codes)
    # The deepest box that holds each run of one unknown too many.
    crowded = np.full(codes.size, -1)
    crowded[:-_LEAF] = _shared_bits(codes[order[:-_LEAF]], codes[order[_LEAF:]], bits)
    deepest = ndimage.maximum_filter1d(crowded, _LEAF + 1, mode="constant", cval=-1, origin=_LEAF // 2)
    depths = np.empty_like(codes)
    depths[order] = np.minimum(deepest + 1, bits)
    return depths


def _shared_bits(first: Array, second: Array, bits: int) -> Array:
    """The depth of the smallest box that holds both codes."""
    return bits - np.frexp(first ^ second)[1]
