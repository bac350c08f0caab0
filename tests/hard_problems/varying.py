"""Problems with coefficients in u or in time whose solution is that of a linear problem with fixed ones.

Either the coefficients only seem to vary, or alpha is 1 and the whole operator and all sources have the factor g(t).
Then u(t) = v(G(t)), where G is the integral of g and v solves the problem without the factor.
"""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from dolfinx import fem

import fracdg
from hard_problems import running
from hard_problems.case import Case, Term
from hard_problems.comparison import judge
from hard_problems.generator import SHORTEST_IN_TIME_PART, Draw, generate_where
from hard_problems.signals import constant

MOST_NODES = 400  # These runs step, with Newton's method.


@dataclass(frozen=True)
class Wave:
    """g(t) = (1 + depth cos(frequency t)) / (1 + depth)."""

    depth: float
    frequency: float

    def __call__(self, t):
        return (1 + self.depth * np.cos(self.frequency * t)) / (1 + self.depth)

    def integral(self, t):
        return (t + self.depth * np.sin(self.frequency * t) / self.frequency) / (1 + self.depth)

    def in_ufl(self, t, number):
        return (1 + number(self.depth) * ufl.cos(number(self.frequency) * t)) / number(1 + self.depth)


@dataclass(frozen=True)
class Window:
    """g(t) is 1 from `start` to `stop`, and `rest` at all other times."""

    start: float
    stop: float
    rest: float

    def __call__(self, t):
        return np.where((t > self.start) & (t <= self.stop), 1.0, self.rest)

    def integral(self, t):
        return self.rest * t + (1 - self.rest) * (np.clip(t, self.start, self.stop) - self.start)

    def in_ufl(self, t, number):
        return ufl.conditional(ufl.And(t > number(self.start), t <= number(self.stop)), 1.0, number(self.rest))


@dataclass(frozen=True)
class Restated:
    case: Case
    names: tuple[str, ...]
    """The coefficients that vary, of "diffusivity", "velocity", "absorption" and "Robin"."""
    is_nonlinear: bool
    """Whether the diffusivity holds u."""
    is_by_region: bool
    """Whether the diffusivity is a table, and not a Function."""
    factor: Wave | Window | None = None
    """At most 1, so that G(t) stays within the signals of the case."""

    def __str__(self):
        how = f"{'Nonlinear, ' * self.is_nonlinear}{'by region, ' * self.is_by_region}{self.factor or 'not varying'}"
        return f"{', '.join(self.names)} restated ({how}) in problem {self.case.seed}: {self.case}"


def generate_restated(seed):
    draw = Draw(seed, "varying", [])
    has_factor = draw.chance(0.35)
    case = generate_where(draw, _may_change_time if has_factor else _may_vary)
    robin_sides = [side for side in case.boundary if side.kind == "robin"]
    # On a grid, the ambient value of a coefficient that varies is sampled in time, and the scheme projects it.
    has_fixed_ambient = all(side.term is None or side.term.stated == "constant" for side in robin_sides)
    present = {
        "diffusivity": True,
        "velocity": case.velocity is not None,
        "absorption": case.absorption.any(),
        "Robin": robin_sides and (case.timing.tol is not None or has_fixed_ambient),
    }
    names = [name for name, is_present in present.items() if is_present]
    is_nonlinear = draw.chance(0.5)
    is_by_region = draw.chance(0.25)
    if not has_factor:
        names = [name for name in names if draw.chance(0.7)] or ["diffusivity"]
        return Restated(case, tuple(names), is_nonlinear, is_by_region)
    end = case.timing.times[-1]
    steady = case.with_terms(lambda term: Term(term.shape, constant(end), "constant"))
    return Restated(steady, tuple(names), is_nonlinear, is_by_region, _factor(draw, end))


def _may_vary(case):
    """With `lumped`, a flow beside a coefficient that varies is upwinded in another way."""
    is_upwinded = case.lumped and case.velocity is not None
    return len(case.mesh.nodes) <= MOST_NODES and not is_upwinded and (case.form == "caputo" or _is_classical(case))


def _may_change_time(case):
    return _may_vary(case) and _is_classical(case) and case.timing.tol is not None


def _is_classical(case):
    return np.ndim(case.alpha) == 0 and case.alpha == 1


def _factor(draw, end):
    if draw.chance(0.4):
        return Wave(draw.random.uniform(0.1, 0.99), draw.scale(1, 30) / end)
    start = end * draw.random.uniform(0.02, 0.9)
    return Window(start, start + end * draw.scale(10 * SHORTEST_IN_TIME_PART, 2), draw.scale(1e-6, 0.5))


def solve_restated(restated, comm):
    """Collective."""
    return running.result_of(running.attempt(_state(restated, comm), restated.case.timing), restated.case, comm)


def judge_restated(restated, result):
    case = restated.case
    if restated.factor is not None:
        case = replace(case, timing=replace(case.timing, times=restated.factor.integral(case.timing.times)))
    return judge(case, result)


def _state(restated, comm):
    case = restated.case
    problem = running.state(case if restated.factor is None else _with_driven_inflows(case, restated.factor), comm)
    domain = problem.domain

    def number(value):
        """As a Constant, which UFL cannot simplify, and whose value needs no form of its own."""
        return fem.Constant(domain.mesh, np.array(value, float))

    t = problem.time = number(0)
    in_time = 1 + number(0) * t if restated.factor is None else restated.factor.in_ufl(t, number)
    zero = number(0)

    def diffusivity(value):
        if not restated.is_nonlinear:
            return in_time * value
        return fracdg.Nonlinear(lambda u: (1 + zero * u) * (value if restated.factor is None else in_time * value))

    if "diffusivity" in restated.names and restated.is_by_region:
        problem.diffusivity = {region: diffusivity(number(value)) for region, value in enumerate(case.diffusivity)}
    elif "diffusivity" in restated.names:
        problem.diffusivity = diffusivity(running.cellwise(case.diffusivity, case.mesh, domain))
    if "absorption" in restated.names:
        problem.absorption = in_time * running.cellwise(case.absorption, case.mesh, domain)
    if "velocity" in restated.names:
        offsets = running.cellwise(case.velocity.offsets, case.mesh, domain)
        x = ufl.SpatialCoordinate(domain.mesh)
        problem.velocity = in_time * (offsets + ufl.dot(number(case.velocity.gradient), x))

    def condition(stated):
        is_robin = isinstance(stated, fracdg.Robin)
        return replace(stated, coefficient=in_time * number(stated.coefficient)) if is_robin else stated

    if "Robin" in restated.names and isinstance(problem.boundary, dict):
        problem.boundary = {side: condition(stated) for side, stated in problem.boundary.items()}
    elif "Robin" in restated.names:
        problem.boundary = condition(problem.boundary)
    return problem


def _with_driven_inflows(case, factor):
    """Sources and fluxes get the factor. Dirichlet and ambient values do not."""
    values = [side.term for side in case.boundary if side.kind != "flux"]
    return case.with_terms(
        lambda term: term if any(term is value for value in values) else Term(term.shape, factor, "function")
    )
