"""Growing a rational Krylov basis until it seems good enough. `error_bound` then decides whether it is.

The transfer function s (K + s M)^-1 b is sampled at frequencies s that span the time scales of the grid, and each
frequency belongs to the band of one pole p. A round takes the band with the largest error indicator, applies
(K + p M)^-1 to the residuals there, and adds the result to the basis. How much the response then changes is the band's
new indicator.
"""

import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from fracdg.reduction.basis import Basis
from fracdg.reduction.frequencies import Samples
from fracdg.reduction.passes import combinations, inner_products
from fracdg.reduction.poles import Poles
from fracdg.support.arrays import Array
from fracdg.support.parallel import on_first_rank, total
from fracdg.support.progress import Progress

_USUAL_VECTORS = 30  # for eight digits over the time scales of a usual run
_VECTORS_PER_LOAD = 12
_MOST_VECTORS = 6  # times the expected number
_NEGLIGIBLE = 1e-10  # A frequency whose loads are below this share of the largest needs no pole.
_FIRST_INDICATOR = 4.0  # times the weight of the loads: no response is larger, so every band is tried once
_MINOR_RESIDUAL = 0.02  # Directions below this share of the largest wait for a later round.
_LOOSEST_SOLVE = 1e-2  # Residuals are the true ones, so later rounds correct what an iterative solve leaves.
_TIGHTEST_SOLVE = 1e-11
_SOLVE_SHARE = 0.1  # of the tolerance for what a solve leaves, since the error bound overstates such rough errors
_LANCZOS_ROUNDING = 1e-7  # The short recurrence cannot correct solves whose rounding error is above this.
_PATIENCE = 10  # rounds in which a band's indicator must halve, or the band is given up
_EIGENVALUE_SHARE = 0.01  # of the tolerance that rounding in the projected matrices may take
_MOST_WITH_IMAGES = 400_000  # unknowns on a rank. Beyond this, memory counts more than a few percent of the time.
_FEW_VECTORS = 4  # With more loads, the basis would soon outgrow the room for its images.


def expected_basis_size(loads: int) -> int:
    return _USUAL_VECTORS + _VECTORS_PER_LOAD * loads


class KrylovGrowth:
    """Extends `basis` by solves with `poles`. Collective."""

    def __init__(self, basis: Basis, poles: Poles, progress: Progress) -> None:
        self._basis = basis
        self._pencil = basis.pencil
        self._poles = poles
        self._progress = progress
        self._random = np.random.default_rng(0)
        self._is_lanczos = len(basis.load_vectors) == 1 and not basis.size and basis.pencil.is_diagonalisable

    def aim_at(self, samples: Samples, slowest: float) -> None:
        """Take these samples of the transfer function, and choose the poles for them."""
        self._slowest = slowest
        self._samples = samples
        self._load_norms = np.linalg.norm(samples.weights, axis=(1, 2))
        relevant = samples.frequencies[self._load_norms >= _NEGLIGIBLE * self._load_norms.max()]
        self._poles.cover(slowest, np.abs(relevant).max(initial=slowest))

    def start_from_loads(self) -> None:
        """M^-1 b would be far too steep on a graded mesh, so the first vectors come from the highest pole."""
        pole = self._poles.values.max()
        for load in self._basis.load_vectors:
            self._basis.extend(self._poles.solve(pole, load, _TIGHTEST_SOLVE), pole)

    def grow(self, tolerance: float, scale: float | None = None) -> None:
        """Until all indicators are below `tolerance` times `scale`, which by default is the norm of the response."""
        basis = self._basis
        bands = self._poles.nearest(np.abs(self._samples.frequencies))
        indicators = np.zeros(self._poles.values.size)
        np.maximum.at(indicators, bands, _FIRST_INDICATOR * self._load_norms)
        lowest_band = int(self._poles.values.argmin())
        least_indicators = np.full(indicators.size, np.inf)
        idle_rounds = np.zeros(indicators.size, int)
        norm = scale or self._largest_norm(basis.response(self._samples))
        with self._progress.bar("modal", None, "round") as advance, self._shortcut():
            while not basis.is_complete and basis.size < _MOST_VECTORS * expected_basis_size(len(basis.load_vectors)):
                basis.condition(self._slowest, _EIGENVALUE_SHARE * tolerance)
                band = int(indicators.argmax())
                if indicators[band] <= tolerance * norm:
                    break
                if self._is_lanczos and indicators[lowest_band] > tolerance * norm:
                    # Its solves are the most likely to be exact, and the first inexact one ends the short recurrence.
                    band = lowest_band
                needed = tolerance * norm / min(indicators[band], norm) if norm else tolerance
                inner_tolerance = min(max(_SOLVE_SHARE * needed, _TIGHTEST_SOLVE), _LOOSEST_SOLVE)
                indicators[band], response = self._round(
                    self._poles.values[band], self._samples.select(bands == band), inner_tolerance
                )
                norm = scale or max(norm, response)
                idle_rounds[band] += 1
                if indicators[band] < least_indicators[band] / 2:
                    least_indicators[band] = indicators[band]
                    idle_rounds[band] = 0
                if idle_rounds[band] > _PATIENCE:
                    indicators[band] = 0
                advance(1)
                self._poles.check_budget()
        basis.condition(self._slowest, _EIGENVALUE_SHARE * tolerance)

    def correct(self, vector: Array, pole: float) -> None:
        """Add a vector that the growth has missed. From now on it follows the true residuals."""
        self._basis.extend(vector, pole)
        self._is_lanczos = False

    def _shortcut(self) -> AbstractContextManager[None]:
        """In 3D the sparse products for a residual cost far more than a pass over their kept results.

        That is for the first growth, and for matrices whose rounding is harmless.
        """
        pencil = self._pencil
        is_first = self._basis.size <= min(len(self._basis.load_vectors) + 1, _FEW_VECTORS)
        has_room = pencil.unknowns.total <= _MOST_WITH_IMAGES * pencil.comm.size
        if is_first and has_room and pencil.dimension == 3 and pencil.is_diagonalisable and pencil.rounding:
            return self._basis.keeping_images()
        return nullcontext()

    def _round(self, pole: float, band: Samples, inner_tolerance: float) -> tuple[float, float]:
        """Extend the basis for these samples. Returns the norms of the change of their response, and of it."""
        basis = self._basis
        solver = self._poles.solver(pole).shifted
        before = basis.response(band)
        # With one load and exact solves, M times the newest vector leads to the same space, and is at hand.
        self._is_lanczos &= solver.solves == 0 or solver.rounding_error() < _LANCZOS_ROUNDING
        if self._is_lanczos and solver.solves:
            basis.extend(self._poles.solve(pole, basis.newest_load), pole, expected=basis.mass[-1])
        else:
            # Residuals are orthogonal to the basis, so their solutions are too in the inner product of the pole.
            residuals = self._residuals(pole, band, before)
            solutions = solver.solve_all(self._poles.weights(pole), residuals, inner_tolerance)
            for vector in self._orthogonal(solutions, residuals):
                basis.extend(vector, pole, self._overlap_by_flow(vector, pole))
        after = basis.response(band)
        change = after.copy()
        change[:, : before.shape[1]] -= before
        return self._largest_norm(change), self._largest_norm(after)

    def _overlap_by_flow(self, solution: Array, pole: float) -> Array | None:
        """The solves include C, and the inner product does not. So this much of a solution lies in the basis."""
        drift = self._pencil.drift
        if drift is None or not self._basis.size:
            return None
        return total(self._pencil.comm, self._basis.vectors @ drift.forward(solution)) / -pole

    def _orthogonal(self, solutions: Array, residuals: Array) -> Array:
        """Make them orthogonal to each other too. Their residuals give the inner products without a matrix product."""
        if len(solutions) < 2:
            return solutions
        gram = total(self._pencil.comm, inner_products(solutions, residuals))
        directions = on_first_rank(self._pencil.comm, lambda: np.linalg.eigh(gram + gram.T)[1])
        return combinations(directions.T[::-1], solutions)

    def _largest_norm(self, coordinates: Array) -> float:
        squares = (coordinates.conj() * (self._basis.mass @ coordinates)).real.sum(axis=(1, 2))
        return self._pencil.comm.bcast(math.sqrt(max(squares.max(), 0)))

    def _residuals(self, pole: float, band: Samples, response: Array) -> Array:
        """The leading directions (few, owned) among the residuals s b - (K + s M) u of the band."""
        pencil = self._pencil
        load_vectors = self._basis.load_vectors
        s = band.frequencies
        # With exact solves the residuals of all frequencies span the same space, so two random sums show it.
        sum_weights = np.exp(2j * np.pi * self._random.random((2, s.size))) * s / np.abs(s + pole)

        def random_sums(values: Array, factor: Array | float) -> Array:
            sums = np.einsum("mf,fkl->mlk", sum_weights * factor, values).real
            return sums.reshape(2 * values.shape[2], values.shape[1])

        loads = random_sums(band.weights, 1.0)
        coordinates = np.array([random_sums(response, coefficient) for coefficient in band.coefficients.T])
        loads, coordinates = pencil.comm.bcast((loads, coordinates))
        residuals = combinations(loads, load_vectors)
        for images in self._basis.images(coordinates):
            residuals -= images
        scaled = residuals / (pole * pencil.mass.diagonal + pencil.stiffness.diagonal)
        gram = total(pencil.comm, inner_products(scaled, residuals))
        squares, directions = on_first_rank(pencil.comm, lambda: np.linalg.eigh(gram))
        most = max(len(load_vectors), len(pencil.mass_parts))
        leading = np.flatnonzero(squares > _MINOR_RESIDUAL**2 * max(squares[-1], 0))[::-1][:most]
        return combinations((directions[:, leading] / np.sqrt(squares[leading])).T, residuals)
