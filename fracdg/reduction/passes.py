"""Products of a few rows with many long vectors, which take as long as it takes to read those from memory."""

import numpy as np

from fracdg.support.arrays import Array

# A product of matrices first copies its factors, which doubles the time for so few rows. Products with one row at a
# time do not, and a piece of so many columns stays in the cache from one to the next.
_FEW_ROWS = (2, 3)
_COLUMNS = 4096


def inner_products(rows: Array, vectors: Array) -> Array:
    """rows @ vectors.T, for this rank's entries."""
    if len(rows) not in _FEW_ROWS:
        return rows @ vectors.T
    products = np.zeros((len(rows), len(vectors), 1))
    for first in range(0, vectors.shape[1], _COLUMNS):
        piece = slice(first, first + _COLUMNS)
        products += vectors[:, piece] @ rows[:, piece, None]
    return products[..., 0]


def combinations(coefficients: Array, vectors: Array) -> Array:
    """coefficients @ vectors."""
    if len(vectors) == 1:
        return coefficients * vectors  # NumPy's product would not go to BLAS.
    if len(coefficients) not in _FEW_ROWS:
        return coefficients @ vectors
    rows = np.ascontiguousarray(coefficients)[:, None]
    result = np.empty((len(rows), 1, vectors.shape[1]))
    for first in range(0, vectors.shape[1], _COLUMNS):
        piece = slice(first, first + _COLUMNS)
        np.matmul(rows, vectors[:, piece], out=result[..., piece])
    return result[:, 0]
