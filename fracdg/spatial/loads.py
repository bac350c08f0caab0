"""Everything that drives the solution, as functions of time times shapes in space.

With F the loads of the channel "rate" and H those of "memory", both forms of the equation read
M u + I^alpha K u = b_0 + I F + I^alpha H. The channel "boundary" prescribes values instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mpi4py import MPI

import numpy as np

from fracdg.arrays import Array
from fracdg.boundary import Dirichlet, Flux
from fracdg.data import SpaceTimeData, evaluate, evaluate_at_time, is_function, is_zero, separable_terms
from fracdg.parallel import together
from fracdg.spatial.fields import as_field, function_field
from fracdg.spatial.patch import cell_patches, facet_patches
from fracdg.spatial.separation import SpaceTimeFunction, separate
from fracdg.spatial.system import System
from fracdg.spatial.targets import Integrals, Nodes, Target
from fracdg.temporal.projection import TimeFunction, l2_projection, radau_projection

_PANELS = 1024  # across the whole run, however few the steps, so that short pulses are found
_STREAMED_PANELS = 32


@dataclass(frozen=True)
class Drive:
    name: str
    channel: str
    comm: MPI.Comm
    end: float
    time: TimeFunction | None
    """None for the constant 1."""
    shapes: Array | None
    """One row for each time factor. None if the data is streamed: `time` then gives whole vectors."""
    finish: Callable[[Array], Array] = np.asarray
    """A linear map that follows the projection in time."""
    tolerance: float | None = None

    def coefficients(self, nodes: Array, degree: int) -> Array:
        """Its projection on the steps between the nodes: shape (steps, degree + 1, components). Collective."""
        if self.time is None:
            return np.broadcast_to(np.eye(degree + 1, 1), (nodes.size - 1, degree + 1, 1))
        widest = self.end / (_STREAMED_PANELS if self.shapes is None else _PANELS)
        with together(self.comm):
            if self.channel == "boundary":
                projected = radau_projection(self.time, nodes, degree, self.name, widest)
            else:
                projected = l2_projection(self.time, nodes, degree, self.name, widest, self.tolerance)
        if self.shapes is not None:
            self.comm.Bcast(projected := np.ascontiguousarray(projected))  # equal on all ranks, to the last bit
        return self.finish(projected)

    def expand(self, coefficients: Array) -> Array:
        return coefficients if self.shapes is None else coefficients @ self.shapes

    def at(self, time: float) -> Array:
        """Collective."""
        with together(self.comm):
            values = np.ones(1) if self.time is None else self.time(np.array([time]))[0]
        return self.expand(self.finish(values))

    def start(self) -> Array:
        """Its limit at t = 0, or its value a little later if there is none. Collective."""
        if self.time is None:
            return self.expand(np.ones(1))
        with together(self.comm):
            nearest, near, later = self.time(np.array([1e-300, 1e-200, self.end / _PANELS]))
        has_limit = np.abs(nearest) <= 2 * np.maximum(np.abs(near), np.abs(later))
        return self.expand(self.finish(np.where(has_limit & np.isfinite(nearest), nearest, later)))


class Loads:
    """The load of the initial value, and the drives. General data is checked between the time `nodes`. Collective."""

    def __init__(self, system: System, nodes: Array) -> None:
        self._system, self._nodes = system, nodes
        problem, geometry = system.problem, system.geometry
        cells = Integrals(system, cell_patches(geometry))
        self.initial = np.zeros(system.width) if is_zero(problem.initial) else cells.shape("initial", problem.initial)
        self.source_channel = "memory" if problem.form == "caputo" else "rate"
        self.drives = self._drives("source", problem.source, self.source_channel, cells)
        for index, (name, condition, facets) in enumerate(system.parts):
            if isinstance(condition, Dirichlet):
                if not is_zero(condition.value):
                    self.drives += self._drives(name, condition.value, "boundary", Nodes(system, index))
            elif isinstance(condition, Flux):
                target = Integrals(system, facet_patches(geometry, facets))
                self.drives += self._drives(name, condition.value, self.source_channel, target)
            else:
                coefficient = as_field(f"the coefficient of {name}", condition.coefficient, problem.domain, geometry)
                target = Integrals(system, facet_patches(geometry, facets), coefficient)
                self.drives += self._drives(name, condition.ambient, "memory", target)
        self.factored = [drive for drive in self.drives if drive.shapes is not None]
        self.streamed = [drive for drive in self.drives if drive.shapes is None]

    def _drives(self, name: str, data: SpaceTimeData, channel: str, target: Target) -> list[Drive]:
        drive = partial(Drive, name, channel, self._system.comm, float(self._nodes[-1]))
        terms = separable_terms(data)
        if terms is not None:
            return [
                drive(_column(f"the time part of {name}", time), target.shape(name, space)[None])
                if is_function(time)
                else drive(None, time * target.shape(name, space)[None])
                for space, time in terms
            ]

        f: SpaceTimeFunction = partial(evaluate_at_time, name, data)
        separation = separate(f, *target.points(), self._nodes, self._system.comm)
        if separation is None:
            # The tolerance in time must stay above the noise of the quadrature in space.
            tolerance = 1e-8 if self._system.geometry.dimension == 1 else 1e-5
            return [drive(partial(_stream, name, f, target), None, target.finish, tolerance)]
        if not separation.times.size:
            return []
        shapes = [target.shape(name, function_field(name, _at(f, time))) for time in separation.times]
        return [drive(lambda t: np.array([f(separation.pivots, s) for s in t]), np.array(shapes), separation.mix)]


def _column(name: str, function: Callable[[Array], Array]) -> TimeFunction:
    return lambda t: evaluate(name, function, t)[:, None]


def _at(f: SpaceTimeFunction, time: float) -> Callable[[Array], Array]:
    return lambda x: f(x, time)


def _stream(name: str, f: SpaceTimeFunction, target: Target, times: Array) -> Array:
    """A rank's contributions at each time, without communication."""

    def local(time: float) -> Array:
        return target.local(function_field(f"{name} at t = {time:.6g}", _at(f, time)), MPI.COMM_SELF)

    def local_or_pole(time: float) -> Array:
        try:
            return local(time)
        except ValueError:
            # Data may fail at one instant; the quadrature in time takes that for a pole.
            return np.full_like(local(np.nextafter(time, 0)), np.inf)

    return np.array([local_or_pole(time) for time in times])
