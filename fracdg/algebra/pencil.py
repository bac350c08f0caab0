"""The sparse matrices of a system, and what is known of the eigenvalues of K phi = lambda M phi.

M is the mass matrix and K the symmetric stiffness matrix. The time derivative may split M into parts M_r with kernels
of their own, and a flow adds a matrix C to K.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from fracdg.algebra.assembled import Assembled
from fracdg.algebra.drift import DriftMatrices
from fracdg.algebra.fronts import Level, plan_fronts
from fracdg.algebra.matrices import EdgeMatrix, Matrix, MatrixFree, SparseMatrix
from fracdg.support.arrays import Array
from fracdg.support.parallel import total

_COARSENING = 2.5  # On a uniform mesh of a cube with n unknowns on an edge, lambda_1 is about 2.5 K_ii / (M_ii n^2).
_SPARSER = 0.7  # With no more than this share of nonzero entries, a copy without the zeros pays.


@dataclass
class Work:
    """Counts of what the sparse solvers did."""

    solves: int = 0
    iterations: int = 0
    factorisations: int = 0


@dataclass(frozen=True)
class SolverSettings:
    accuracy: float
    """The relative L2 error that linear solves, or rounding in K, may leave."""
    petsc_options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Spectrum:
    """Two true bounds of the eigenvalues, and three guesses that only guide choices."""

    lower_bound: float
    upper_bound: float
    """Of the moduli, with a flow too."""
    typical: float
    """The mean of K_ii over that of M_ii."""
    lowest: float
    """The lowest eigenvalue, if the mesh were uniform."""
    softest: float
    """As `lowest`, if all cells were like the largest or the least conductive one."""


class Pencil:
    """The matrices. The pencil knows nothing of time, so one can serve many runs. Collective.

    Over the longest of those runs, an eigenvalue below `slowest_frequency` acts like zero. The PETSc objects of the
    pencil and of its solvers live until `cleanup` closes.
    """

    def __init__(
        self,
        assembled: Assembled,
        settings: SolverSettings,
        slowest_frequency: float,
        cleanup: ExitStack,
    ) -> None:
        unknowns = assembled.unknowns
        self.unknowns = unknowns
        self.comm = unknowns.comm
        self.settings = settings
        self.cleanup = cleanup
        self.work = Work()
        self.projections: list[tuple[Array, Array]] = []
        """The last right side for which M was solved, and its solution."""
        self.dimension = assembled.dimension
        self.space_degree = assembled.space_degree
        self.null_vectors = [np.ones(unknowns.owned)] if assembled.is_closed else []

        masses = assembled.masses
        self.mass = SparseMatrix(masses.rows, self.comm, cleanup)
        self.mass_parts = [_mass_part(rows, self.comm, cleanup) for rows in masses.parts] or [self.mass]
        self.inner_product = self.mass
        if masses.inner_product is not None:
            self.inner_product = SparseMatrix(masses.inner_product, self.comm, cleanup)
        self.least_capacity = masses.capacity[0]
        self.capacity_contrast = masses.capacity[1] / masses.capacity[0]
        self._shares = masses.shares
        self.lower_mass_root: Array = np.sqrt(masses.lower)
        """A diagonal matrix D with D^2 <= M."""
        self.upper_mass_root: Array = np.sqrt(masses.upper)
        """A diagonal matrix D with M <= D^2."""

        self._rounding = assembled.rounding
        self._has_factored_stiffness = assembled.stiffness_product is not None
        self._slowest_frequency = slowest_frequency
        is_delicate = self._rounding(slowest_frequency) > settings.accuracy
        self.rounding = 0.0 if is_delicate else self._rounding(slowest_frequency)
        """The share by which rounding in K and C can change the solution."""
        self.stiffness: SparseMatrix
        if assembled.stiffness_product is not None:
            self.stiffness = MatrixFree(assembled.stiffness, assembled.stiffness_product, self.comm, cleanup)
        elif is_delicate:
            self.stiffness = EdgeMatrix(assembled.stiffness, assembled.row_sums, self.comm, cleanup)
        else:
            self.stiffness = SparseMatrix(assembled.stiffness, self.comm, cleanup)
        self.drift = None if assembled.drift is None else DriftMatrices(assembled, self.stiffness, is_delicate, cleanup)
        self.has_symmetric_parts = all(matrix.is_symmetric for matrix in (*self.mass_parts, self.stiffness))
        """Whether M and K are what the solvers take them for."""

        part_sums = np.array([part.diagonal.sum() for part in self.mass_parts])
        self.part_means = total(self.comm, part_sums) / max(unknowns.total, 1)
        """The means of the diagonals of the M_r."""
        sums = total(self.comm, np.array([self.mass.diagonal.sum(), self.stiffness.diagonal.sum()]))
        self.mean_mass, self.mean_stiffness = sums / max(unknowns.total, 1)
        self.spectrum = self._spectrum(assembled.least_eigenvalue, assembled.greatest_eigenvalue)
        self.fronts = cache(partial(_fronts, self.mass, assembled.points))
        """It gives the plan of an elimination for any sum of the matrices, if there is a good one."""

    @property
    def operator(self) -> Matrix:
        """K + C."""
        return self.stiffness if self.drift is None else self.drift.operator

    @property
    def is_diagonalisable(self) -> bool:
        """Whether one basis makes all its matrices diagonal."""
        return self.drift is None and len(self.mass_parts) == 1

    def serves(self, settings: SolverSettings, slowest_frequency: float) -> bool:
        """Whether its products are accurate enough for another run."""
        if self.rounding:
            return self._rounding(slowest_frequency) <= settings.accuracy
        may_leak = self._has_factored_stiffness and self.drift is not None
        is_longer = slowest_frequency < self._slowest_frequency
        return settings.accuracy >= self.settings.accuracy and not (may_leak and is_longer)

    def for_run(self, settings: SolverSettings, slowest_frequency: float, cleanup: ExitStack) -> "Pencil":
        """The same matrices for a run that they serve. Its solvers live until `cleanup` closes."""
        result = self.with_cleanup(cleanup)
        result.settings = settings
        result.rounding = self.rounding and self._rounding(slowest_frequency)
        vars(self.work).update(vars(Work()))
        return result

    def with_cleanup(self, cleanup: ExitStack) -> "Pencil":
        """A pencil with the same matrices and the same `work`, whose solvers live until `cleanup` closes."""
        result = copy.copy(self)
        result.cleanup = cleanup
        return result

    def has_matrices_of(self, other: "Pencil") -> bool:
        return self.stiffness is other.stiffness and self.drift is other.drift

    def adjoint(self) -> "Pencil":
        """The pencil with C transposed, which shares the matrices."""
        result = copy.copy(self)
        if self.drift is not None:
            result.drift = copy.copy(self.drift)
            result.drift.forward = self.drift.backward
            result.drift.backward = self.drift.forward
            result.drift.operator = self.drift.adjoint
            result.drift.adjoint = self.drift.operator
        return result

    def least_mass(self, weights: Array | Sequence[float]) -> Any:
        """A number c with sum weights_r M_r >= c M, for weights (..., parts) of any sign."""
        if len(self.mass_parts) == 1 and not isinstance(weights, np.ndarray):
            return weights[0]
        least_shares = self._shares[0]
        return np.dot(weights, least_shares) + (1 - least_shares.sum()) * np.min(weights, axis=-1)

    def greatest_mass(self, weights: Array | Sequence[float]) -> Any:
        """A number c with sum weights_r M_r <= c M, for weights (..., parts) that are not negative."""
        if len(self.mass_parts) == 1 and not isinstance(weights, np.ndarray):
            return weights[0]
        return np.minimum(np.dot(weights, self._shares[1]), np.max(weights, axis=-1))

    def _spectrum(self, lower_bound: float, upper_bound: float) -> Spectrum:
        typical = self.mean_stiffness / self.mean_mass if self.unknowns.total else 1.0
        ratios = self.stiffness.diagonal / self.mass.diagonal
        least_ratio = float(total(self.comm, ratios.min(initial=typical), MPI.MIN))
        coarsening = _COARSENING * max(self.unknowns.total, 1) ** (-2 / self.dimension)
        return Spectrum(lower_bound, upper_bound, typical, coarsening * typical, coarsening * least_ratio)

    def residual_bound(self, residual: Array) -> float:
        """An upper bound of the norm in M of M^-1 residual, and so of (M + a K)^-1 residual for any a >= 0."""
        return self._euclidean_norm(residual / self.lower_mass_root)

    def norm_from_below(self, values: Array) -> float:
        """A lower bound of the norm in M that takes no matrix product."""
        return self._euclidean_norm(values * self.lower_mass_root)

    def dual_norms(self, loads: Array) -> Array:
        """Roughly the norms in M of the functions that have these loads (m, owned), safe from overflow."""
        scaled = loads / np.sqrt(self.mass.diagonal)
        largest = total(self.comm, np.abs(scaled).max(axis=1, initial=0), MPI.MAX)
        scaled /= np.where(largest > 0, largest, 1)[:, None]
        return largest * np.sqrt(total(self.comm, (scaled**2).sum(axis=1)))

    def _euclidean_norm(self, values: Array) -> float:
        """Of all entries on all ranks, safe from overflow and underflow."""
        local = blas.dnrm2(values.ravel()) if values.size else 0.0
        return local if self.comm.size == 1 else math.hypot(*self.comm.allgather(local))


def _mass_part(rows: sparse.csr_array, comm: MPI.Comm, cleanup: ExitStack) -> SparseMatrix:
    """The part of one region is zero elsewhere. Its products skip that, but sums of matrices need the whole pattern."""
    if comm.allreduce(np.count_nonzero(rows.data)) > _SPARSER * comm.allreduce(rows.nnz):
        return SparseMatrix(rows, comm, cleanup)
    pruned = rows.copy()
    pruned.eliminate_zeros()
    return MatrixFree(rows, SparseMatrix(pruned, comm, cleanup), comm, cleanup)


def local_rows(matrix: Any) -> sparse.csr_array:
    """A copy of a PETSc matrix on one rank."""
    return sparse.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())


def _fronts(mass: SparseMatrix, points: Callable[[], Array] | None) -> list[Level] | None:
    return None if points is None else plan_fronts(local_rows(mass.mat), points())
