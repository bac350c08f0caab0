"""The modal method: scalar problems in a small eigenbasis, with a result that stays factored."""

import numpy as np

from fracdg import memory
from fracdg.arrays import Array
from fracdg.errors import SolverError
from fracdg.methods.basis import Basis, Modes
from fracdg.methods.forcing import Forcing
from fracdg.methods.krylov import KrylovBasis
from fracdg.methods.run import Outcome, Run
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.modes import solve_modes
from fracdg.trajectory import Trajectory

TOLERANCE = 3e-9


def expected_basis_size(loads: int) -> int:
    return 30 + 12 * loads


class Modal:
    """Collective. The basis carries over from one grid to the next."""

    def __init__(self, run: Run, tolerance: float = TOLERANCE) -> None:
        self.run, self.forcing, self.tolerance = run, Forcing(run), tolerance
        loads = self.forcing.vectors
        self.basis = Basis(run.system, loads)
        if len(loads) and run.system.size <= expected_basis_size(len(loads)):
            self.basis.span_everything()
        elif len(loads):
            self.basis = KrylovBasis(run, self.forcing)

    def solve(self, space: TimeSpace, kept: Array) -> Outcome:
        size = min(expected_basis_size(len(self.forcing.vectors)), self.run.system.size)
        floats = 4 * space.steps * space.size * size + 2 * size * self.run.system.local_size
        way_out = "To make it fit, use fewer steps, or method='exponential' with save=[...]."
        memory.require(self.run.system.comm, floats, "method='modal'", way_out)
        series, boundary_series = self.forcing.series(space)
        modes, error = self.fit(space, series)
        values = self.evolve(space, modes, series)
        largest = float(np.linalg.norm(values.sum(axis=1), axis=1).max())
        if isinstance(self.basis, KrylovBasis) and error > 2 * self.tolerance * largest:
            # The loads cancel, so the solution is smaller than the response to each of them suggested.
            modes, error = self.basis.grow(self.tolerance, max(largest, 1e3 * error))
            values = self.evolve(space, modes, series)
        return self.outcome(
            space, kept, values @ modes.coordinates.T, boundary_series, error / largest if largest else 0.0
        )

    def fit(
        self, space: TimeSpace, series: Array, targets: Array | None = None, scale: float | None = None
    ) -> tuple[Modes, float]:
        """Modes that are good for these time series, at all times or at `targets`, and their estimated L2 error."""
        if not isinstance(self.basis, KrylovBasis):
            return self.basis.modes(), 0.0
        self.basis.aim(space, series, targets)
        return self.basis.grow(self.tolerance, scale)

    def evolve(self, space: TimeSpace, modes: Modes, series: Array) -> Array:
        """The modes' coefficients (steps, size, modes). Each rank solves for a share of them."""
        comm = self.run.system.comm
        mine = np.array_split(np.arange(modes.eigenvalues.size), comm.size)[comm.rank]
        with self.run.bar("modal", space.steps) as advance, np.errstate(over="ignore", invalid="ignore"):
            values = solve_modes(self.run.kernel, space, modes.eigenvalues[mine], series @ modes.loads[mine].T, advance)
        if comm.size > 1:
            values = np.concatenate(comm.allgather(values), axis=2)
        if not np.isfinite(values).all():
            raise SolverError("the solution overflows")
        return values

    def outcome(
        self, space: TimeSpace, kept: Array, coordinates: Array, boundary_series: Array, error: float
    ) -> Outcome:
        """From the `coordinates` (steps, size, basis vectors) of the solution."""
        if isinstance(self.basis, KrylovBasis):
            self.basis.release()
        system, shapes = self.run.system, self.forcing.boundary_shapes
        basis = np.empty((self.basis.size + len(shapes), system.local_size))
        system.spread(self.basis.vectors, out=basis[: self.basis.size])
        system.spread(np.zeros((len(shapes), system.width)), shapes, out=basis[self.basis.size :])
        coefficients = np.concatenate([coordinates[kept], boundary_series[kept]], axis=2)
        trajectory = Trajectory(space, kept, coefficients, basis, system.spread(*self.run.start))
        return Outcome("modal", trajectory, {"basis_size": self.basis.size, "error_estimate": error})
