"""The model of a fit as a function of the coordinates of its parameters, and its Jacobian."""

import reprlib
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fracdg.errors import SolverError
from fracdg.fitting.measurements import Measurements
from fracdg.fitting.parameters import Parameters
from fracdg.problem import Problem
from fracdg.request import checked_request
from fracdg.reuse import ReducedModel, memo_of
from fracdg.solution import Solution, steps_of
from fracdg.solving import solve_request
from fracdg.support.arrays import Array
from fracdg.support.progress import Advance
from fracdg.temporal.grid import Adaptive

Model = Callable[..., Problem]
Observe = Callable[..., Any]

FAILURES = (SolverError, ValueError, ArithmeticError)
"""What a trial point may raise. Anything else is a mistake in the model, whatever the parameters are."""

_QUICK_STEP = 1e-3  # in the coordinates. It is well above the noise of the quadrature of rough data.
# An accurate difference changes the model by this multiple of tol^(2/3), which balances its error against the solves'.
_CHANGE = 20.0
_STEP_RANGE = (1e-6, 0.03)
_SHORTENINGS = (1.0, 0.03)  # of the step, tried in turn where solves fail


@dataclass(frozen=True)
class Point:
    """The model at some coordinates."""

    coordinates: Array
    values: Array
    """Of the parameters."""
    solution: Solution
    observed: Array
    """In the shape of the measured values."""
    weighted: Array
    """As `Measurements.weighted`."""
    warnings: list[Warning | str]


class Objective:
    """Solves to the tolerance `tol`, with these further `options` of `solve`. Collective.

    `model` and `observe` both take all parameters by name.
    """

    def __init__(
        self,
        model: Model,
        observe: Observe,
        parameters: Parameters,
        measurements: Measurements,
        tol: float,
        options: Mapping[str, Any],
        reduced: ReducedModel,
    ) -> None:
        self.parameters = parameters
        self.measurements = measurements
        self.tol = tol
        self.solves = 0
        self.last_failure: str | None = None
        self.advance: Advance = lambda count: None
        self._model = model
        self._observe = observe
        self._options = options
        self._reduced = reduced

    def at(self, coordinates: Array, near: Point | None = None, is_quick: bool = False) -> Point:
        """On steps of its own, or on those of a point that is `near`. If it `is_quick`, no error is bounded."""
        self.solves += 1
        self.advance(1)
        measurements = self.measurements
        named = self.parameters.by_name(self.parameters.values(coordinates))
        # Trial points may be far off, so only the warnings of the last one count.
        with warnings.catch_warnings(record=True, action="always") as caught:
            solution = self._solve(named, near, is_quick)
            observed = measurements.shaped(self._observe(solution, measurements.times.copy(), **named))
        observed = solution.problem.mesh.comm.bcast(observed)
        weighted = measurements.weigh(observed)
        if not np.isfinite(weighted @ weighted):
            raise ValueError("observe returned a value that is not finite, or is too large to be squared")
        return Point(
            coordinates.copy(),
            self.parameters.values(coordinates),
            solution,
            observed,
            weighted,
            [warning.message for warning in caught],
        )

    def attempt(self, coordinates: Array, near: Point | None = None, is_quick: bool = False) -> Point | None:
        """As `at`, but None where that fails."""
        try:
            return self.at(coordinates, near, is_quick)
        except FAILURES as error:
            self.last_failure = f"at {self.parameters.describe(coordinates)}: {error}"
            return None

    def quick_jacobian(self, point: Point, estimate: Array | None) -> Array:
        """By forward differences on the steps and in the basis of the point, which make the model smooth.

        The basis may lack a part of the derivative by the coefficient of a region, so this only guides the search.
        """
        steps = np.full(point.coordinates.size, _QUICK_STEP)
        if estimate is not None:
            steps = np.minimum(steps, _steps_for_change(point, estimate, _QUICK_STEP))
        return self._jacobian(point, steps, [(1,), (-1,)], is_quick=True)

    def accurate_jacobian(self, point: Point, estimate: Array) -> Array:
        """By differences of second order, between solutions that all meet the error bound."""
        steps = _steps_for_change(point, estimate, _CHANGE * self.tol ** (2 / 3))
        return self._jacobian(point, steps, [(1, -1), (1, 2), (-1, -2)], is_quick=False)

    def _jacobian(self, point: Point, steps: Array, stencils: list[Any], is_quick: bool) -> Array:
        columns = [self._derivative(point, index, step, stencils, is_quick) for index, step in enumerate(steps)]
        return np.column_stack(columns)

    def _derivative(self, point: Point, index: int, step: float, stencils: list[Any], is_quick: bool) -> Array:
        """By the first of the stencils that stays within the bounds, and at whose points the solves succeed."""
        lower, upper = (limit[index] for limit in self.parameters.limits)
        found: dict[float, Point | None] = {}

        def is_solved(offset: float) -> bool:
            if offset not in found:
                coordinates = point.coordinates.copy()
                coordinates[index] += offset
                found[offset] = self.attempt(coordinates, point, is_quick)
            return found[offset] is not None

        for shortening in _SHORTENINGS:
            for stencil in stencils:
                offsets = shortening * step * np.array(stencil)
                is_inside = (lower <= point.coordinates[index] + offsets) & (
                    point.coordinates[index] + offsets <= upper
                )
                if is_inside.all() and all(map(is_solved, offsets)):
                    changes = [near.weighted - point.weighted for near in map(found.get, offsets) if near is not None]
                    # The first coefficient of the polynomial through these changes, and through 0 at the point.
                    return np.linalg.solve(offsets[:, None] ** np.arange(1, offsets.size + 1), np.array(changes))[0]
        raise SolverError(
            f"the model has no derivative by {self.parameters.names[index]}, since the solves fail on both sides of "
            f"{self.parameters.describe(point.coordinates)}. The last failed {self.last_failure}"
        )

    def _solve(self, named: Mapping[str, float], near: Point | None, is_quick: bool) -> Solution:
        started = time.perf_counter()
        problem = self._model(**named)
        if not isinstance(problem, Problem):
            raise TypeError(f"model must return a fracdg.Problem, got {reprlib.repr(problem)}")
        grid = Adaptive(self.measurements.times, self.tol)
        method = self._options.get("method", "auto")
        request = checked_request(problem, grid, method, 0, None, self._options.get("petsc_options"), None, 0, False)
        if near is not None:
            request = replace(request, held=steps_of(near.solution), trusts_basis=is_quick)
        return solve_request(problem, request, memo_of(self._reduced, problem.mesh), started)


def _steps_for_change(point: Point, jacobian: Array, share: float) -> Array:
    """For each coordinate, the step that changes the model by about this share."""
    slopes = np.maximum(np.linalg.norm(jacobian, axis=0), np.finfo(float).tiny ** 0.5)
    return np.clip(share * np.linalg.norm(point.weighted) / slopes, *_STEP_RANGE)
