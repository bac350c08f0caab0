"""Upper bounds of norms of many combinations of a few residual vectors, from few solves.

For the residual vectors X and coefficients f, the quantity is the L2 norm of M^-1 X f, restricted to the eigenvectors
with eigenvalues near some lambda. If X = (M + K / p) U H + E for a pole p, it is at most

    (1 + lambda / p) |U H f|_M + |E f|_(M^-1).

The first term is sharp for p near lambda. The second takes no solve, but overstates a rough E by far. So the largest
directions of E are moved into U one after another, each by a solve. What a solve leaves stays in E, so the bound holds
however inexact it is.
"""

import math
from dataclasses import dataclass

import numpy as np

from fracdg.algebra.block_solver import BlockSolver
from fracdg.algebra.equation import BlockEquation
from fracdg.algebra.pencil import Pencil
from fracdg.algebra.shifted_solver import Weights
from fracdg.reduction.passes import combinations, inner_products
from fracdg.support.arrays import CACHE_FLOATS, Array
from fracdg.support.parallel import on_first_rank, total, triangular_factor

_GRAM_ROUNDING = 1e-7  # A Gram matrix hides combinations that cancel to less than this share of their terms.
_SMALLEST_DIRECTION = 1e-5  # of the largest; smaller ones are not accurate, and wait for the next pass
_LOOSEST_SOLVE = 0.3  # A looser solve would not make E smaller by enough to pay.
_TIGHTEST_SOLVE = 1e-10  # Rounding allows no better, and the next pass takes up the rest.


@dataclass(frozen=True)
class NormFactors:
    """Matrices (rows, vectors) with |U H f|_M <= |solved f| and |E f|_(M^-1) <= |rest f| in the Euclidean norm."""

    solved: Array
    rest: Array


def unsolved_factors(pencil: Pencil, residuals: Array, removed: tuple[Array, Array] | None = None) -> NormFactors:
    """For U = 0 and E = `residuals` (vectors, owned). Collective.

    With `removed` shares (n, vectors) of directions (n, owned), the same pass first takes those from the residuals.
    """
    gram = np.zeros((len(residuals),) * 2)
    count = max(1, CACHE_FLOATS // len(residuals))
    for first in range(0, pencil.unknowns.owned, count):
        piece = slice(first, first + count)
        if removed is not None:
            residuals[:, piece] -= combinations(removed[0].T, removed[1][:, piece])
        scaled = residuals[:, piece] * (1 / pencil.lower_mass_root[piece])
        gram += scaled @ scaled.T
    gram = total(pencil.comm, gram)

    def factor() -> Array:
        norms = np.sqrt(np.diag(gram))
        divisors = np.where(norms > 0, norms, 1)
        squares, directions = np.linalg.eigh(gram / divisors[:, None] / divisors)
        return np.sqrt(np.maximum(squares, 0) + _GRAM_ROUNDING**2)[:, None] * directions.T * norms

    return NormFactors(np.zeros((0, len(residuals))), on_first_rank(pencil.comm, factor))


class ResidualSplit:
    """The splitting X = (M + K / pole) U H + E of the `residuals` X (vectors, owned). Collective.

    `weights` are those of the solves at the pole. X is overwritten with E. If E were formed anew from X, its rounding
    could not be solved away.
    """

    def __init__(self, solver: BlockSolver, weights: Weights, residuals: Array, factors: NormFactors) -> None:
        self._solver = solver
        self._pencil = solver.pencil
        self.comm = solver.pencil.comm
        self._blocks = [np.array([[weight]]) for weight in weights]
        self._rest = residuals  # E
        self._solutions = np.zeros((0, self._pencil.unknowns.owned))  # U
        self._shares = np.zeros((0, len(residuals)))  # H
        self.factors = factors

    @property
    def solves(self) -> int:
        return len(self._solutions)

    def gains(self, eigenvalues: Array) -> Array:
        return 1 + eigenvalues * self._blocks[-1][0, 0]

    def solved_norms(self, coefficients: Array) -> Array:
        """Bounds of |U H f|_M for coefficients (..., vectors)."""
        return np.linalg.norm(coefficients @ self.factors.solved.T, axis=-1)

    def solution(self, coefficients: Array) -> Array:
        """U H f, which approximates (M + K / pole)^-1 X f."""
        return (self._shares @ coefficients) @ self._solutions

    def improve(self, coefficients: Array, most: int, goal: float) -> None:
        """Solve for up to `most` directions, so that the second term falls towards `goal`.

        `coefficients` (..., vectors) are the combinations that matter.
        """
        pencil = self._pencil
        largest = on_first_rank(pencil.comm, lambda: self._largest_combinations(coefficients, most, goal))
        directions = self._orthonormal(combinations(largest, self._rest))
        shares = total(pencil.comm, inner_products(directions / pencil.lower_mass_root**2, self._rest))
        sizes = pencil.comm.bcast(np.abs(coefficients.reshape(-1, len(self._rest)) @ shares.T).max(axis=0))
        solutions = np.empty_like(directions)
        goal /= math.sqrt(max(len(directions), 1))
        for direction, solution, size in zip(directions, solutions, sizes, strict=True):
            tolerance = min(max(goal / size, _TIGHTEST_SOLVE), _LOOSEST_SOLVE) if size else _LOOSEST_SOLVE
            equation = BlockEquation(self._blocks, direction[None])
            values, _ = self._solver.approximate(equation, None, tolerance / 2)
            values, left = self._solver.reduce_residual(
                equation, values, self._solver.residual(equation, values), tolerance
            )
            solution[:] = values[0]
            direction -= left[0]
        rest = unsolved_factors(pencil, self._rest, (shares, directions)).rest
        self._solutions = np.vstack([self._solutions, solutions])
        self._shares = np.vstack([self._shares, shares])
        triangle = triangular_factor(pencil.comm, (self._solutions * pencil.upper_mass_root).T)
        self.factors = NormFactors(triangle @ self._shares, rest)

    def _largest_combinations(self, coefficients: Array, most: int, goal: float) -> Array:
        """Coefficients (at most `most`, vectors) of the leading singular vectors of E f over all the given f."""
        rows = coefficients.reshape(-1, len(self._rest))
        # Where the terms of E f cancel too far for the Gram matrix, the terms themselves must be made smaller.
        rows = np.vstack([rows, 10 * _GRAM_ROUNDING * np.diag(np.abs(rows).max(axis=0))])
        left, values, _ = np.linalg.svd(rows @ self.factors.rest.T, full_matrices=False)
        # Each direction counts by the most that it adds to any one E f.
        is_needed = np.abs(left).max(axis=0) * values > goal
        count = max(1, min(most, int(np.count_nonzero(is_needed & (values > _SMALLEST_DIRECTION * values[0])))))
        return (left[:, :count] / values[:count]).T @ rows

    def _orthonormal(self, directions: Array) -> Array:
        scaled = directions / self._pencil.lower_mass_root
        gram = total(self._pencil.comm, inner_products(scaled, scaled))
        squares, vectors = on_first_rank(self._pencil.comm, lambda: np.linalg.eigh(gram))
        kept = squares > _SMALLEST_DIRECTION * squares.max(initial=0)
        return combinations((vectors[:, kept] / np.sqrt(squares[kept])).T, directions)
