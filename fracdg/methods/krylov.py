"""A rational Krylov basis, grown until it gives the system's response at every time scale of the grid.

In the Laplace domain the response to a load b is s (K + s M)^-1 b with s = z^alpha, and oscillations have
z on the imaginary axis. That ray is divided into bands, each with a real pole p. A round takes the band with
the largest error, applies (K + p M)^-1 to the residuals there, and adds the result to the basis. How much the
response then changes is the band's error estimate. Since the residuals are the true ones, loose solves are
corrected in later rounds.
"""

import math

import numpy as np

from fracdg.arrays import Array
from fracdg.methods.basis import Basis, Modes
from fracdg.methods.forcing import Forcing, variation
from fracdg.methods.run import Run
from fracdg.parallel import on_first_rank, total
from fracdg.spatial.presets import easiest_factored
from fracdg.spatial.solvers import ShiftedSolver
from fracdg.temporal.grid import TimeSpace

_BAND_OF_FACTOR = 300.0  # the ratio that one pole serves, where a new pole costs a factorisation
_BAND_OF_ITERATION = 12.0
_FLOOR = 4.0  # times the lowest eigenvalue: the lowest frequency that counts for placing poles
_LARGE = 400_000  # unknowns on a rank
_MOST_ROUNDS = 400
_MINOR_RESIDUAL = 0.02  # directions below this share of the largest wait for a later round


class BasisTooLargeError(Exception):
    pass


class KrylovBasis(Basis):
    """Collective."""

    def __init__(self, run: Run, forcing: Forcing) -> None:
        super().__init__(run.system, forcing.vectors)
        self._run, self._random = run, np.random.default_rng(0)
        self._solvers: dict[float, ShiftedSolver] = {}
        self._poles, self._top = np.zeros(0), 0.0
        self._floor, self._easy = _FLOOR * run.system.lowest, easiest_factored(run.system)
        self._is_started, self._is_exact = False, True

    def aim(self, space: TimeSpace, series: Array, targets: Array | None) -> None:
        """Choose the frequencies, their weights and the poles for these time series. See `variation`."""
        system, alpha = self.system, self._run.kernel.alpha
        slowest = (0.5 / space.end) ** alpha
        fastest = (2 * space.size**2 / space.lengths.min()) ** alpha
        fastest = max(min(fastest, 2 * system.highest), slowest)
        sizes = np.geomspace(slowest, fastest, 4 + min(math.ceil(math.log2(fastest / slowest)), 200))
        # The symbol of constant steps is a circle, which turns back to the real axis at the shortest step.
        turn = (sizes / (2 / space.lengths.min()) ** alpha) ** (1 / alpha) if space.degree == 0 else 0
        self._frequencies = sizes * np.exp(1j * alpha * np.arccos(np.minimum(turn, 1)))
        lags = np.exp(np.minimum(-np.log(sizes) / alpha, math.log(space.end)))
        self._weights = on_first_rank(system.comm, lambda: variation(space, series, lags, targets))

        # A frequency whose loads are this small needs no pole, whatever the response to them.
        bounds = 4 * np.linalg.norm(self._weights, axis=(1, 2))
        relevant = sizes[bounds >= 1e-10 * bounds.max()]
        self._extend_ladder(slowest, relevant.max(initial=slowest))
        self._band_of = np.abs(np.log((sizes + self._floor)[:, None] / self._poles)).argmin(axis=1)
        self._errors = np.zeros(self._poles.size)
        np.maximum.at(self._errors, self._band_of, bounds)
        if not self._is_started:
            self._start()

    def _extend_ladder(self, slowest: float, fastest: float) -> None:
        """Poles that are in use stay, since they may have a factorisation."""
        # Below the lowest eigenvalues all poles act alike, and the basis soon holds those few modes.
        low, high = slowest + self._floor, max(min(fastest, self.system.highest), slowest) + self._floor
        low = max(low, self._top)
        self._top = max(high, self._top)
        split = min(max(self._easy + self._floor, low), high)
        for start, stop, ratio in ((low, split, _BAND_OF_FACTOR), (split, high, _BAND_OF_ITERATION)):
            count = math.ceil(math.log(max(stop / start, 1)) / math.log(ratio) - 0.2)
            self._poles = np.append(self._poles, np.geomspace(start, stop, 2 * count + 1)[1::2])
        if not self._poles.size:
            self._poles = np.array([math.sqrt(low * high)])

    def _start(self) -> None:
        """The first vectors make the response exact for the shortest times."""
        self._is_started = True
        if self.system.is_closed:
            self.extend(np.ones(self.system.width))
        if not self._run.loads.drives:
            self.extend(self._run.start[0])
            return
        with self._run.solver(len(self._load_vectors)) as solver:
            for load in self._load_vectors:
                self.extend(solver.solve(0.0, load))

    def grow(self, tolerance: float, scale: float | None = None) -> tuple[Modes, float]:
        """The modes and their estimated error, which is below `tolerance` times the size of the response or `scale`."""
        comm, modes = self.system.comm, self.modes()
        with self._run.bar("modal", None, "round") as advance:
            for _ in range(_MOST_ROUNDS):
                size = scale or comm.bcast(float(np.linalg.norm(self._response(modes), axis=(1, 2)).max()))
                band = int(self._errors.argmax())
                if self._errors[band] <= tolerance * size or self.size == self.system.size:
                    return modes, 0.0 if self.size == self.system.size else float(self._errors[band])
                modes = self._round(band, modes, min(max(tolerance * size / min(self._errors[band], size), 1e-9), 1e-2))
                advance(1)
        raise BasisTooLargeError

    def _round(self, band: int, modes: Modes, looseness: float) -> Modes:
        """Extend the basis by solves to the relative tolerance `looseness`, and renew the band's error."""
        solver, before = self._solver(band), modes.coordinates @ self._response(modes, band)
        # With one load and exact solves, M times the newest vector leads to the same space, and is at hand.
        is_lanczos = len(self._load_vectors) == 1 and self._is_exact and solver.is_exact
        for residual in [self.last_image] if is_lanczos else self._residuals(band, before):
            self.extend(solver.solve(1 / self._poles[band], residual, tolerance=looseness))
            self._is_exact &= solver.is_exact
        modes = self.modes()
        change = modes.coordinates @ self._response(modes, band)
        change[:, : before.shape[1]] -= before
        self._errors[band] = self.system.comm.bcast(float(np.linalg.norm(change, axis=(1, 2)).max()))
        return modes

    def release(self) -> None:
        """Free the factorisations."""
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def _response(self, modes: Modes, band: int | None = None) -> Array:
        """In the coordinates of the modes: shape (frequencies, modes, loads)."""
        chosen = slice(None) if band is None else self._band_of == band
        s = self._frequencies[chosen, None]
        return (s / (s + modes.eigenvalues))[..., None] * (modes.loads @ self._weights[chosen])

    def _residuals(self, band: int, response: Array) -> Array:
        """The leading directions (at most loads, width) among the residuals of the band."""
        system, chosen, pole = self.system, self._band_of == band, self._poles[band]
        s = self._frequencies[chosen]
        # With exact solves the residuals of all frequencies span the same space, so two random sums show it.
        mixes = np.exp(2j * np.pi * self._random.random((2, s.size))) / np.abs(s + pole)

        def mixed(values: Array, factor: Array | float) -> Array:
            sums = np.einsum("mf,fkl->mlk", mixes * factor, values).real
            return sums.reshape(-1, values.shape[1])

        local = mixed(self._weights[chosen], s), np.vstack([mixed(response, 1.0), mixed(response, s)])
        loads, coordinates = system.comm.bcast(local)
        plain, shifted = np.split(coordinates @ self.vectors, 2)
        residuals = loads @ self._load_vectors - system.outflow(plain) - system.mass(shifted)
        scaled = residuals / (pole * system.mass.diagonal + system.stiffness.diagonal)
        gram = total(system.comm, scaled @ residuals.T)
        squares, directions = on_first_rank(system.comm, lambda: np.linalg.eigh(gram))
        leading = np.flatnonzero(squares > _MINOR_RESIDUAL**2 * max(squares[-1], 0))[::-1][: len(self._load_vectors)]
        return (directions[:, leading] / np.sqrt(squares[leading])).T @ residuals

    def _solver(self, band: int) -> ShiftedSolver:
        """Each pole keeps its solver. On a large system those that iterate share one, which saves memory."""
        system, pole = self.system, self._poles[band]
        is_factored = pole < self._easy
        key = pole if is_factored or system.size < _LARGE * system.comm.size else 0.0
        if key not in self._solvers:
            self._solvers[key] = self._run.solver(
                20 * len(self._load_vectors) if is_factored or not (key or self._easy) else 2
            )
        return self._solvers[key]
