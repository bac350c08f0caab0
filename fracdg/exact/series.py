"""The Mittag-Leffler series of a problem on an interval, a rectangle or a box."""

import math
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdg import checks
from fracdg.arrays import Array
from fracdg.boundary import Dirichlet, Flux
from fracdg.data import PointMass, evaluate, is_function, is_zero, separable_terms
from fracdg.exact.relaxation import relaxation, skeleton
from fracdg.exact.transforms import analyse, eigenfunctions, synthesise
from fracdg.parallel import together, total
from fracdg.problem import Problem
from fracdg.spatial.geometry import Geometry, bounding_box
from fracdg.spatial.patch import cell_patches

# By dimension: modes for each cell along an axis, and the fewest and the most modes.
_MODES = {1: (16, 2048, 8192), 2: (8, 256, 768), 3: (6, 48, 96)}


@dataclass(frozen=True)
class _Term:
    """Each mode is its coefficient times t^(beta-1) E_{alpha, beta}(-lambda t^alpha)."""

    coefficients: Array
    beta: float
    eigenvalues: Array
    weights: list[Any]


class ExactSeries:
    """The exact solution u(x, t) of a problem on an interval, a rectangle or a box: a reference for `error`.

    The problem needs constant coefficients, Dirichlet(0) or Flux(0) on the whole boundary, and a source whose time
    factors are powers of t. `modes` is the number of terms along each axis. Making one is collective.
    """

    def __init__(self, problem: Problem, modes: int | None = None) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a fracdg.Problem, got {reprlib.repr(problem)}")
        self.problem, self._dimension = problem, problem.mesh.geometry.dim
        self._origin, self._sides = _box(problem)
        per_cell, fewest, most = _MODES[self._dimension]
        cells = problem.mesh.geometry.index_map().size_global ** (1 / self._dimension)
        self.modes = (
            min(max(round(per_cell * cells), fewest), most) if modes is None else checks.integer("modes", modes, 1)
        )
        self._counts = [self.modes + 1] * self._dimension
        self._is_sine = isinstance(problem.boundary, Dirichlet)
        with together(problem.mesh.comm):
            self._eigenvalues = self._spectrum()
            data = self._data()
        self._lowest = float(self._eigenvalues[self._eigenvalues > 0].min())
        self._terms = [self._term(*term) for term in data]
        rank = sum(term.eigenvalues.size for term in self._terms)
        self._spline = synthesise(self._factors(), max(rank, 1), self._is_sine, self._counts)

    def __call__(self, x: ArrayLike, t: float) -> Array:
        """Values (n,) at points (3, n), as DOLFINx has them."""
        points = checks.reals("x", x)
        if points.ndim != 2 or not self._dimension <= len(points) <= 3:
            raise ValueError(f"x must have shape (3, n), got {points.shape}")
        if checks.real("t", t) < 0:
            raise ValueError(f"t must not be negative, got {t}")
        return self._in_space(points, False)[:, 0] @ self._in_time(np.array([float(t)]))[0]

    def _in_space(self, x: Array, gradients: bool) -> Array:
        """The factors in space: shape (n, value and gradient, rank)."""
        unit = (x[: self._dimension].T - self._origin) / self._sides
        if (np.abs(unit - 0.5) > 0.5 + 1e-8).any():
            raise ValueError(
                f"the series holds on its box only, got x = {x[:, np.abs(unit - 0.5).max(axis=1).argmax()]}"
            )
        orders = np.eye(self._dimension + 1, self._dimension, -1, int)[: None if gradients else 1]
        return np.stack([self._spline(unit, nu=nu) / np.prod(self._sides**nu) for nu in orders], axis=1)

    def _in_time(self, t: Array) -> Array:
        """The factors in time: shape (n, rank)."""
        alpha, t = self.problem.alpha, t[:, None]
        factors = [
            t ** (term.beta - 1) * relaxation(alpha, term.beta, term.eigenvalues * t**alpha) for term in self._terms
        ]
        return np.hstack(factors or [0 * t])

    def _spectrum(self) -> Array:
        problem = self.problem
        if not (isinstance(problem.boundary, Dirichlet | Flux) and is_zero(problem.boundary.value)):
            raise ValueError(
                f"ExactSeries needs boundary=Dirichlet(0) or Flux(0), got {reprlib.repr(problem.boundary)}"
            )
        tensor = checks.reals("diffusivity, for ExactSeries,", problem.diffusivity)
        diagonal = np.diag(tensor) if tensor.ndim == 2 else np.broadcast_to(tensor, self._dimension)
        if (diagonal <= 0).any() or (tensor.ndim and not np.array_equal(tensor, np.eye(self._dimension) * diagonal)):
            raise ValueError(f"ExactSeries needs a positive scalar or diagonal diffusivity, got {tensor.tolist()}")
        squares = np.outer(diagonal * (np.pi / self._sides) ** 2, np.arange(self.modes + 1) ** 2)
        return reduce(np.add.outer, squares) + checks.real("absorption, for ExactSeries,", problem.absorption)

    def _data(self) -> list[tuple[str, Any, float, float]]:
        """For each term: its name, its data in space, a factor, and beta."""
        problem, terms = self.problem, separable_terms(self.problem.source)
        if terms is None:
            raise ValueError("ExactSeries needs a Separable source, got a general f(x, t)")
        data = [] if is_zero(problem.initial) else [("initial", problem.initial, 1.0, 1.0)]
        for space, time in terms:
            factor, power = _power_law(time)
            beta = 1 + power + (problem.alpha if problem.form == "caputo" else 1)
            data.append(("source", space, factor * math.gamma(1 + power), beta))
        for name, space, _, _ in data:
            if not (is_function(space) or checks.is_number(space) or isinstance(space, PointMass)):
                raise TypeError(f"ExactSeries needs a number, f(x) or a PointMass as {name}, got {reprlib.repr(space)}")
        return data

    def _term(self, name: str, space: Any, factor: float, beta: float) -> _Term:
        comm = self.problem.mesh.comm

        def on_unit_box(unit: Array) -> Array:
            x = np.zeros((3, unit.shape[1]))
            x[: self._dimension] = self._origin[:, None] + self._sides[:, None] * unit
            values = evaluate(name, space if callable(space) else lambda _: space, x)
            if np.isnan(values).mean() > 0.01:
                raise ValueError(f"{name} is NaN near x = {x[:, np.isnan(values).argmax()]}")
            return values if np.isfinite(values).all() else np.where(np.isfinite(values), values, 0)

        if isinstance(space, PointMass):
            unit = (np.pad(space.point, (0, 3))[: self._dimension] - self._origin) / self._sides
            values = eigenfunctions(self._is_sine, self.modes + 1, unit).T
            coefficients = space.weight / self._sides.prod() * reduce(np.multiply.outer, values)
        else:
            with together(comm):
                coefficients = analyse(on_unit_box, self._is_sine, self._counts, slice(comm.rank, None, comm.size))
            coefficients = total(comm, coefficients)
        eigenvalues, weights = skeleton(self.problem.alpha, beta, self._lowest, self._eigenvalues.max())
        return _Term(factor * coefficients, beta, np.append(0, eigenvalues), weights)

    def _factors(self) -> Iterator[Array]:
        """Since E(-lambda s) has low rank, all modes share a few functions of time. A steady mode has its own."""
        distinct, which = np.unique(self._eigenvalues, return_inverse=True)
        logs = np.log(np.maximum(distinct, self._lowest))
        for term in self._terms:
            yield term.coefficients * (self._eigenvalues == 0)
            for weight in term.weights:
                yield term.coefficients * (weight(logs) * (distinct > 0))[which].reshape(self._counts)
        if not self._terms:
            yield np.zeros(self._counts)


def _box(problem: Problem) -> tuple[Array, Array]:
    """The lowest corner and the sides."""
    mesh, geometry = problem.mesh, Geometry(problem.mesh)
    origin, far = bounding_box(mesh)[:, : mesh.geometry.dim]
    sides = far - origin
    middle = np.full((1, geometry.dimension), 0.5 if not geometry.is_affine else 0.25)
    volume = total(mesh.comm, cell_patches(geometry)[0].sizes(geometry.owned_cells, middle).sum())
    if geometry.dimension < mesh.geometry.dim or abs(volume / sides.prod() - 1) > 1e-6:
        raise ValueError("ExactSeries needs a domain that is an interval, a rectangle or a box along the axes")
    return origin, sides


def _power_law(time: Any) -> tuple[float, float]:
    """c and p of a time factor c t^p."""
    if not is_function(time):
        return time, 0.0
    t = np.append([1, 2], np.geomspace(1e-9, 1e9, 4001))
    values = evaluate("the time part of source", time, t)
    with np.errstate(all="ignore"):
        power = np.log2(values[1] / values[0])
        fits = np.allclose(values, values[0] * t**power, rtol=1e-10, atol=0) and power > -1
    if not fits:
        raise ValueError("ExactSeries needs each time part of source to be c t^p with p > -1")
    return values[0], power
