"""A small basis in space, and the Rayleigh-Ritz approximation of K phi = lambda M phi on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from fracdg.algebra.pencil import Pencil
from fracdg.algebra.scaling import common_factor
from fracdg.errors import SolverError
from fracdg.reduction.frequencies import Samples
from fracdg.reduction.passes import combinations, inner_products
from fracdg.support import memory
from fracdg.support.arrays import CACHE_FLOATS, Array
from fracdg.support.parallel import on_first_rank, total

_EPS = float(np.finfo(float).eps)
_DEPENDENT = 1e-26  # If orthogonalising leaves less than this share of a vector's squared norm, only rounding is left.
_ORTHOGONAL = 0.01  # the share of a new vector's squared norm that may lie in the basis
_NEARLY_ORTHOGONAL = 0.1  # the same if M has parts, whose weights in the solves differ from those in this inner product
_MOST_PASSES = 4  # of Gram-Schmidt. Two are usually enough.
_LEAST_CONDITION = 100  # With a lower limit, even Ritz vectors might not pass.
_FIRST_ROWS = 80  # of the storage, which then doubles
_USUAL_ROWS = 48  # Pages that are never written take no memory, so only so many of the first rows count.
_DIAGONAL_EXCESSES = (0, *np.geomspace(1e-15, 1e-3, 7))  # tried in turn, until Cholesky's method succeeds
_NORM_DRIFT = 2.0  # With another M, the vectors stay as they are while their norms are within this factor of 1.
_MOST_ROTATIONS = 4  # Each separates eigenvalues that are up to 14 decades apart.


@dataclass(frozen=True)
class Modes:
    """Ritz pairs. The modes are orthonormal in M."""

    eigenvalues: Array
    coordinates: Array
    """Shape (basis vectors, modes)."""
    loads: Array
    """Shape (modes, loads)."""


class Basis:
    """Vectors whose norm in M is near 1, with `mass`, `stiffness` and `loads` projected on them. Collective.

    `size` counts the vectors.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.generation = object()
        """It stays the same object while vectors are only appended."""
        self.residual_splits: dict[float, Any] = {}
        """By pole, what the error bound has found out about the residuals of the present modes."""
        self._modes: Modes | None = None
        self.load_vectors = np.zeros((0, pencil.unknowns.owned))
        self.size = 0
        self.mass = np.zeros((0, 0))
        self.stiffness = np.zeros((0, 0))
        self.loads = np.zeros((0, 0))
        self.newest_load = np.zeros(pencil.unknowns.owned)
        """M times the newest vector."""
        self._storage = np.empty((0, pencil.unknowns.owned))
        self._images: Array | None = None  # M and K times the vectors: shape (2, rows, owned)
        self._take(pencil)

    def _take(self, pencil: Pencil) -> None:
        self.pencil = pencil
        # The further matrices of the pencil, each with its transpose and its projection.
        further = pencil.mass_parts if len(pencil.mass_parts) > 1 else []
        further = further if pencil.inner_product is pencil.mass else [*further, pencil.inner_product]
        self._transposes = {matrix: matrix for matrix in further}
        if pencil.drift is not None:
            self._transposes[pencil.drift.forward] = pencil.drift.backward
        self._further = list(dict.fromkeys([*self._transposes, *self._transposes.values()]))
        self._projected = {matrix: np.zeros((0, 0)) for matrix in self._transposes}

    @property
    def vectors(self) -> Array:
        return self._storage[: self.size]

    @property
    def is_complete(self) -> bool:
        return self.size == self.pencil.unknowns.total

    @property
    def matrices(self) -> list[Array]:
        """The projections of the parts of M, and of K + C."""
        return [*(self._projected.get(part, self.mass) for part in self.pencil.mass_parts), self.stiffness + self.drift]

    @property
    def drift(self) -> Array:
        """The projection of C."""
        return np.zeros_like(self.mass) if self.pencil.drift is None else self._projected[self.pencil.drift.forward]

    @property
    def inner_product(self) -> Array:
        """The projection of the matrix of L2."""
        return self._projected.get(self.pencil.inner_product, self.mass)

    def response(self, samples: Samples) -> Array:
        """The coordinates of the Galerkin solutions of their equations: shape (samples, size, right sides)."""
        count = max(1, CACHE_FLOATS // max(self.size, 1) ** 2)
        parts = [samples.select(slice(first, first + count)) for first in range(0, len(samples.weights), count)]
        matrices = np.array(self.matrices)
        return np.concatenate(
            [solve_scaled(np.tensordot(part.coefficients, matrices, 1), self.loads @ part.weights) for part in parts]
        )

    @contextmanager
    def keeping_images(self) -> Iterator[None]:
        """Meanwhile `images` takes no sparse products, at three times the memory. For a diagonalisable pencil."""
        self._images = np.empty((2, _FIRST_ROWS, self.pencil.unknowns.owned))
        self._images[0, : self.size] = self.pencil.mass(self.vectors)
        self._images[1, : self.size] = self.pencil.stiffness(self.vectors)
        try:
            yield
        finally:
            self._images = None

    def images(self, coordinates: Array) -> Iterator[Array]:
        """The parts of M and then K + C, each times its own combinations (matrices, few, size) of the vectors.

        Kept images share their rounding errors with the projected matrices, so an error bound must not use this.
        """
        if self._images is not None:
            return map(combinations, coordinates, self._images[:, : self.size])
        matrices = [*self.pencil.mass_parts, self.pencil.operator]
        arguments = np.split(combinations(np.vstack(list(coordinates)), self.vectors), len(matrices))
        return (matrix(vectors) for matrix, vectors in zip(matrices, arguments, strict=True))

    def set_loads(self, load_vectors: Array) -> None:
        """Shape (loads, owned). If only rounding tells them from the present ones, those stay."""
        if common_factor(self.pencil.comm, load_vectors, self.load_vectors) != 1:
            self._forget_modes()
            self.load_vectors = load_vectors
            self.loads = total(self.pencil.comm, self.vectors @ load_vectors.T)

    def move_to(self, pencil: Pencil) -> None:
        """Project other matrices on the same vectors."""
        self._take(pencil)
        self._project()
        if pencil.comm.bcast(np.abs(np.log(np.diag(self.mass))).max(initial=0) > 2 * np.log(_NORM_DRIFT)):
            self._normalise()

    def span_everything(self) -> None:
        """Take all unit vectors."""
        pencil = self.pencil
        self.size = pencil.unknowns.total
        self._storage = np.eye(self.size, pencil.unknowns.owned, -pencil.unknowns.first)
        self._storage /= np.sqrt(pencil.mass.diagonal)
        self.generation = object()
        self._project()

    def extend(self, vector: Array, pole: float, expected: Array | None = None) -> bool:
        """Add the part of the vector that is orthogonal to the basis in the inner product of M + K / pole, if any.

        Orthogonalising in L2 would mix the steep vectors of high poles into the smooth ones of low poles, and the
        projected stiffness matrix would lose its low eigenvalues to rounding. `expected` is a guess at the vector's
        inner products with the basis, which saves a pass.
        """
        if self.is_complete:
            return False
        weights = np.array([1, 1 / pole])
        gram = self.mass + self.stiffness / pole
        removed = 0.0
        allowed_overlap = _ORTHOGONAL if len(self.pencil.mass_parts) == 1 else _NEARLY_ORTHOGONAL
        if expected is not None:
            overlap = solve_scaled(gram, expected[:, None])[:, 0]
            vector = vector - overlap @ self.vectors
            removed = float(overlap @ expected)
        for _ in range(_MOST_PASSES):
            images, products = self._products(vector)
            inner = weights @ products[:2]
            if not (inner[-1] > _DEPENDENT * removed and products[0, -1] > 0):
                return False
            overlap = solve_scaled(gram, inner[:-1, None])[:, 0]
            # The projected matrices are kept, so orthogonality need not be perfect.
            if self.pencil.comm.bcast(overlap @ inner[:-1] < allowed_overlap * inner[-1]):
                break
            vector = vector - overlap @ self.vectors
            removed = max(removed, overlap @ inner[:-1])
        else:
            return False
        norm = np.sqrt(products[0, -1])
        products /= np.append(np.full(self.size, norm), norm**2)
        self.newest_load = images[0] / norm
        if self._images is not None and self.size < _FIRST_ROWS:
            np.divide(images, norm, out=self._images[:, self.size])
        else:
            self._images = None
        self._append(vector / norm, products)
        return True

    def project(self, vectors: Array) -> Array:
        """The products in M (..., size) of vectors (..., owned) with the basis."""
        return total(self.pencil.comm, self.pencil.mass(vectors) @ self.vectors.T)

    def condition(self, shift: float, tolerance: float) -> None:
        """Make sure that the projected matrices hold the eigenvalues above `shift` to the relative `tolerance`.

        They do if they are well conditioned once their diagonals are scaled to 1 (Demmel and Veselic, SIAM J. Matrix
        Anal. Appl. 13, 1992). Otherwise the Ritz vectors replace the basis, and the matrices are projected anew.
        """
        limit = max(tolerance / _EPS, _LEAST_CONDITION)
        for _ in range(_MOST_ROTATIONS if self.size else 0):
            matrices = (self.mass, self.stiffness + shift * self.mass)
            if self.pencil.comm.bcast(all(_is_well_conditioned(matrix, limit) for matrix in matrices)):
                return
            self._rotate(self.modes(shift).coordinates)

    def modes(self, shift: float) -> Modes:
        """Each eigenvalue plus `shift` has a small relative error, however many decades they span."""
        self._forget_modes()
        eigenvalues, coordinates = on_first_rank(
            self.pencil.comm, lambda: _eigenpairs(self.stiffness, self.mass, shift)
        )
        self._modes = Modes(eigenvalues, coordinates, coordinates.T @ self.loads)
        return self._modes

    def latest_modes(self, shift: float) -> Modes:
        """As `modes`, but the last ones serve again if neither the basis nor the loads have changed."""
        return self._modes or self.modes(shift)

    def _forget_modes(self) -> None:
        self._modes = None
        self.residual_splits.clear()

    def _products(self, vector: Array) -> tuple[list[Array], Array]:
        """M and K times the vector, and its products with the basis and with itself: shape (matrices, size + 1).

        The matrices are M, K and the further ones. One pass over the basis serves them all.
        """
        pencil = self.pencil
        further = [matrix(vector) for matrix in self._further]
        parts = len(pencil.mass_parts)
        by_mass = pencil.mass(vector) if parts == 1 else sum(further[1:parts], further[0])
        by_stiffness = pencil.stiffness(vector)
        # The products with a sum of parts are the sums of theirs.
        images = np.array([by_mass, by_stiffness, *further] if parts == 1 else [by_stiffness, *further])
        local = np.column_stack([inner_products(images, self.vectors), inner_products(images, vector[None])])
        if parts > 1:
            local = np.vstack([local[1 : 1 + parts].sum(axis=0), local])
        return [by_mass, by_stiffness], total(pencil.comm, local)

    def _append(self, vector: Array, products: Array) -> None:
        pencil = self.pencil
        if self.size == len(self._storage):
            rows = min(2 * self.size or _FIRST_ROWS, pencil.unknowns.total)
            way_out = "To make it fit, use more nodes or a coarser mesh."
            floats = (2 * self.size or _USUAL_ROWS) * pencil.unknowns.owned
            memory.require(pencil.comm, floats, "the basis of method='modal'", way_out)
            vectors = self.vectors
            self._storage = np.empty((rows, pencil.unknowns.owned))
            self._storage[: self.size] = vectors
        self._forget_modes()
        self._storage[self.size] = vector
        self.size += 1
        self.mass = _bordered(self.mass, products[0])
        self.stiffness = _bordered(self.stiffness, products[1])
        self.loads = np.vstack([self.loads, total(pencil.comm, self.load_vectors @ vector)])
        for matrix, transpose in self._transposes.items():
            projected = _bordered(self._projected[matrix], products[2 + self._further.index(matrix)])
            projected[-1] = products[2 + self._further.index(transpose)]
            self._projected[matrix] = projected

    def _rotate(self, coordinates: Array) -> None:
        count = max(1, CACHE_FLOATS // self.size)
        for first in range(0, self.pencil.unknowns.owned, count):
            part = self.vectors[:, first : first + count]
            part[:] = coordinates.T @ part
        self._project()
        self._normalise()

    def _normalise(self) -> None:
        self._images = None
        self.generation = object()
        norms = np.sqrt(np.diag(self.mass))
        self.vectors[:] /= norms[:, None]
        self.mass /= np.outer(norms, norms)
        self.stiffness /= np.outer(norms, norms)
        self.loads /= norms[:, None]
        for projected in self._projected.values():
            projected /= np.outer(norms, norms)

    def _project(self) -> None:
        self._images = None
        self._forget_modes()
        pencil = self.pencil
        vectors = self.vectors
        self.loads = total(pencil.comm, vectors @ self.load_vectors.T)
        mass = total(pencil.comm, pencil.mass(vectors) @ vectors.T)
        self.mass = (mass + mass.T) / 2
        # Of the two ways to form an entry, the one that applies K to the smoother vector has less rounding.
        stiffness = total(pencil.comm, pencil.stiffness(vectors) @ vectors.T)
        ranks = np.argsort(np.argsort(np.diag(stiffness) / np.diag(mass)))
        self.stiffness = np.where(ranks[:, None] < ranks, stiffness, stiffness.T)
        for matrix in self._projected:
            self._projected[matrix] = total(pencil.comm, vectors @ matrix(vectors).T)


def solve_scaled(matrices: Array, right: Array) -> Array:
    """Solve with matrices (..., n, n) whose diagonal spans many decades, for right sides (..., n, m)."""
    scaling = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1))[..., None] ** -0.5
    scaled = scaling * matrices * np.swapaxes(scaling, -1, -2)
    # This keeps a matrix that rounding has made singular from failing.
    scaled += _EPS * np.eye(matrices.shape[-1])
    return scaling * np.linalg.solve(scaled, scaling * right)


def _unit_diagonal(matrix: Array) -> tuple[Array, Array]:
    """S and d with matrix = diag(d) S diag(d) and a diagonal of ones in S."""
    roots = np.sqrt(np.abs(np.diag(matrix)))
    return matrix / np.outer(roots, roots), roots


def _is_well_conditioned(matrix: Array, limit: float) -> bool:
    return bool(np.linalg.eigvalsh(_unit_diagonal(matrix)[0])[0] * limit > 1)


def _cholesky(matrix: Array) -> Array:
    """The upper factor of a matrix that is positive definite but for rounding."""
    scaled, roots = _unit_diagonal(matrix)
    for excess in _DIAGONAL_EXCESSES:
        try:
            return np.linalg.cholesky(scaled + excess * np.eye(len(matrix))).T * roots
        except np.linalg.LinAlgError:
            continue
    raise SolverError("the modal basis has lost its independence")


def _eigenpairs(stiffness: Array, mass: Array, shift: float) -> tuple[Array, Array]:
    """With K + shift M = A^T A and M = B^T B, the singular values of A B^-1 are the roots of eigenvalue + shift.

    LAPACK's Jacobi method finds them to a relative accuracy that the scaling of the columns does not affect (Drmac and
    Veselic, SIAM J. Matrix Anal. Appl. 29, 2008). B^-1 keeps that scaling if the smoothest vectors come first.
    """
    if not len(mass):
        return np.zeros(0), np.zeros((0, 0))
    order = np.argsort(np.diag(stiffness) / np.diag(mass))
    sorted_entries = np.ix_(order, order)
    mass_factor = _cholesky(mass[sorted_entries])
    energy_factor = _cholesky((stiffness + shift * mass)[sorted_entries])
    quotient = linalg.solve_triangular(mass_factor, energy_factor.T, trans="T").T
    values, _, vectors, scaling, _, _ = linalg.lapack.dgejsv(quotient, joba=0, jobu=0, jobv=0, jobr=0, jobp=0)
    coordinates = np.empty_like(vectors)
    coordinates[order] = linalg.solve_triangular(mass_factor, vectors)
    return np.maximum((values * scaling[0] / scaling[1]) ** 2 - shift, 0), coordinates


def _bordered(matrix: Array, border: Array) -> Array:
    result = np.empty((border.size, border.size))
    result[:-1, :-1] = matrix
    result[-1] = border
    result[:, -1] = border
    return result
