"""A block LU factorisation by batches of dense fronts. Its solves are nothing but products with small matrices.

In 2D most fronts are tiny, and a library that visits them one by one spends most of a solve on the visits.

A front [[A, B], [C, D]] keeps A^-1, -A^-1 B and -C A^-1, and adds D - C A^-1 B to its parent. Pivots are exchanged
only within A, and an explicit inverse is not backward stable. So the caller must check the residuals.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fracdg.algebra.fronts import Batch, Level
from fracdg.support.arrays import Array

_MOST_STRIPS = 6  # They leave out 5 / 12 of a symmetric matrix.
_LEAST_STRIP = 16  # rows. BLAS is slow on fewer.


@dataclass(frozen=True)
class _Eliminated:
    batch: Batch
    to_border: Array
    """The transposes of -C A^-1."""
    to_pivots: Array
    """[A^-1, -A^-1 B]."""


class FrontalFactors:
    """Of a matrix with the pattern for which the `levels` were planned. It may raise `np.linalg.LinAlgError`."""

    def __init__(self, levels: list[Level], matrix: sparse.csr_array, is_symmetric: bool) -> None:
        self._is_symmetric = is_symmetric
        self._padding = matrix.shape[0]
        self._steps: list[_Eliminated] = []
        transposed = None if is_symmetric else matrix.T.tocsr()
        storage, of_parents = np.zeros((2, max(level.floats for level in levels)))
        for level in levels:
            np.add.at(storage, level.places, matrix.data.take(level.entries))
            if transposed is not None:
                is_off_diagonal = level.places != level.mirrored_places
                np.add.at(storage, level.mirrored_places, transposed.data.take(level.entries) * is_off_diagonal)
            for batch in level.batches:
                self._eliminate(batch, storage, of_parents)
            storage, of_parents = of_parents, storage

    def solve(self, right: Array) -> Array:
        values = np.append(right, 0.0)
        for step in self._steps:
            change = values.take(step.batch.pivots)[:, None] @ step.to_border
            np.add.at(values, step.batch.border.ravel(), change.ravel())
        for step in reversed(self._steps):
            values[step.batch.pivots] = (step.to_pivots @ values.take(step.batch.unknowns)[..., None])[..., 0]
        return values[:-1]

    def _eliminate(self, batch: Batch, storage: Array, of_parents: Array) -> None:
        """It leaves zeros in the storage, which serves again for the level after the next."""
        count, width = batch.unknowns.shape
        pivots = batch.pivots.shape[1]
        fronts = storage[batch.offset : batch.offset + count * width**2].reshape(count, width, width)
        padded_fronts, padded = np.nonzero(batch.pivots == self._padding)
        fronts[padded_fronts, padded, padded] = 1
        block = fronts[:, :pivots, :pivots]
        upper = fronts[:, :pivots, pivots:]
        lower = fronts[:, pivots:, :pivots]
        if self._is_symmetric:
            block = np.where(np.tri(pivots, dtype=bool), block.swapaxes(1, 2), block)
            lower = upper.swapaxes(1, 2)

        to_pivots = np.empty((count, pivots, width))
        to_pivots[..., :pivots] = np.linalg.inv(block)
        negative = -to_pivots[..., :pivots]
        coupling = np.matmul(negative, upper, out=to_pivots[..., pivots:])
        if pivots:
            to_border = coupling if self._is_symmetric else (lower @ negative).swapaxes(1, 2)
            self._steps.append(_Eliminated(batch, to_border, to_pivots))

        for rows, columns in self._strips(width - pivots):
            complement = lower[:, rows] @ coupling[..., columns]
            complement += fronts[:, pivots:, pivots:][:, rows, columns]
            places = batch.parent_rows[:, rows, None] + batch.parent_columns[:, None, columns]
            np.add.at(of_parents, places.ravel(), complement.ravel())
        fronts[:] = 0

    def _strips(self, size: int) -> Iterator[tuple[slice, slice]]:
        """They cover a square, or with symmetry its upper triangle. That lies in the upper triangle of the parent."""
        height = max(_LEAST_STRIP, math.ceil(size / _MOST_STRIPS))
        for first in range(0, size, height):
            yield slice(first, first + height), slice(first if self._is_symmetric else 0, size)


class FrontalPreconditioner:
    """The context of a PETSc preconditioner of the type "python"."""

    def __init__(self) -> None:
        self.factors: FrontalFactors | None = None

    def apply(self, _preconditioner: Any, right: Any, solution: Any) -> None:
        assert self.factors is not None
        solution.array_w[:] = self.factors.solve(right.array_r)
