"""What the user states. Whatever can be checked without integrating anything is checked here."""

import copy
import inspect
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from fracdg.boundary import Condition, Dirichlet
from fracdg.data import (
    Nonlinear,
    PointMass,
    SpaceData,
    SpaceTimeData,
    check_arguments,
    check_coefficient,
    check_space_data,
    check_space_time_data,
    is_function,
    is_ufl,
    is_zero,
    separable_terms,
)
from fracdg.derivative import Derivative, check_derivative
from fracdg.domain import Domain, find_group
from fracdg.parts import Part, Parts, check_coordinates, conditions_on_facets, named_conditions
from fracdg.summaries import problem_summary
from fracdg.support import checks
from fracdg.support.arrays import Array
from fracdg.support.parallel import together
from fracdg.varying import check_varying, varies

Treatment = TypeVar("Treatment")

FORMS = ("riemann-liouville", "caputo")
COORDINATES = ("cartesian", "cylindrical", "spherical")
HIGHEST_SPACE_DEGREE = 8


class _Default(str):
    """A default that gives way to what the other arguments imply."""


_ZERO_DIRICHLET = Dirichlet(0.0)
_DEFAULT_FORM = _Default("riemann-liouville")
_DEFAULT_COORDINATES = _Default("cartesian")


class Problem:
    """A problem of anomalous transport. Collective.

    With A u = -div(diffusivity grad u - velocity u) + absorption u and the capacity c, the equation is::

        c u' + D^(1-alpha) A u = source + reaction(u)            in the form "riemann-liouville",
        c D^alpha (u - initial) + A u = source + reaction(u)     in the form "caputo",
        c D (u - initial) + A u = source + reaction(u)           with derivative=D.

    Args:
        domain: a DOLFINx mesh or a `Domain`.
        alpha: the order, in (0, 2). In the Caputo form it may be {region: order up to 1}.
        initial: data in space.
        source: data in space and time.
        diffusivity: positive data in space, a symmetric positive definite tensor, or `Nonlinear`.
        absorption: data in space that is not negative.
        boundary: one condition for the whole boundary, or {part: condition}, where a part is the name or the number
            of a group, or a marker f(x) -> bool. Parts that are left out have zero flux; where parts overlap, the
            later one holds.
        reaction: a function r(u) written in UFL.
        form: "riemann-liouville" or "caputo".
        space_degree: the degree of the Lagrange elements, up to 8.
        breaks: times at which any data jumps or has a kink. No pulse between two of them is missed, however short.
        capacity: positive data in space, such as a porosity or a retardation factor.
        velocity: a vector (a number in 1D), f(x), a Function, a UFL expression or {region: vector}.
        coordinates: "cartesian", "cylindrical" (1D or 2D) or "spherical" (1D), where x[0] is the radius. By default
            those of the domain, which are Cartesian unless its mesh file says otherwise.
        initial_rate: u'(0) for alpha > 1, as data in space.
        derivative: in place of `alpha`, a sum of `Caputo`, `DistributedOrder` and `Exchange`.
        lumped: whether to lump the mass matrix, which keeps u within its bounds. It needs linear elements.
        time: a scalar `fem.Constant`. UFL data and coefficients that hold it change in time. Its value is not used.

    Each argument is an attribute too. A value that is assigned to one is checked, and holds for later solves.

    Example:
        A source that is on for a microsecond::

            pulse = Separable(1e6, lambda t: (t > 5) & (t < 5 + 1e-6))
            problem = Problem(mesh, 0.7, source=pulse, boundary=Flux(0), breaks=[5, 5 + 1e-6])
    """

    domain: Domain
    mesh: Mesh
    alpha: Any
    breaks: Array

    def __init__(
        self,
        domain: Mesh | Domain,
        alpha: float | Mapping[str | int, float] | None = None,
        *,
        initial: SpaceData = 0.0,
        source: SpaceTimeData = 0.0,
        diffusivity: Any = 1.0,
        absorption: SpaceData = 0.0,
        boundary: Condition | Mapping[Part, Condition] = _ZERO_DIRICHLET,
        reaction: Callable[[Any], Any] | None = None,
        form: str = _DEFAULT_FORM,
        space_degree: int = 1,
        breaks: ArrayLike | None = None,
        capacity: SpaceData = 1.0,
        velocity: Any = None,
        coordinates: str = _DEFAULT_COORDINATES,
        initial_rate: SpaceData = 0.0,
        derivative: Derivative | None = None,
        lumped: bool = False,
        time: fem.Constant | None = None,
    ) -> None:
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        with together(self.mesh.comm):
            self.alpha = alpha
            self.derivative = derivative
            self.form = "caputo" if form is _DEFAULT_FORM and derivative is not None else form
            self.coordinates = self.domain.coordinates if coordinates is _DEFAULT_COORDINATES else coordinates
            self.space_degree = space_degree
            self.lumped = lumped
            self.time = time
            self.initial = initial
            self.initial_rate = initial_rate
            self.source = source
            self.absorption = absorption
            self.reaction = reaction
            self.diffusivity = diffusivity
            self.capacity = capacity
            self.velocity = velocity
            self.boundary = boundary
            self.breaks = _checked_breaks(breaks)
            _check_together(self)
        boundary_parts(self)

    def __setattr__(self, name: str, value: Any) -> None:
        """Only checks that need no communication belong here, since one rank may assign before another."""
        if name == "mesh" and value is self.mesh:
            return
        if name in ("domain", "mesh"):
            domain = value if isinstance(value, Domain) else Domain(value)
            vars(self).update(domain=domain, mesh=domain.mesh)
        else:
            super().__setattr__(name, _checked(name, value))

    def _repr_markdown_(self) -> str:
        try:
            _check_together(self)
        except (TypeError, ValueError) as error:
            return f"**Problem** that cannot be solved as it stands: {error}"
        return problem_summary(self)


ARGUMENTS = tuple(inspect.signature(Problem).parameters)
"""The names of the arguments of `Problem`. Its signature is the one place that lists them."""


def by_argument(**treatments: Treatment) -> dict[str, Treatment]:
    """A table that says what some part of fracdg does with each argument of `Problem`.

    Case files, checkpoints and `ExactSeries` each have one. If an argument is missing from it, importing them fails,
    so none can ignore a new argument in silence.
    """
    unmatched = set(treatments) ^ set(ARGUMENTS)
    if unmatched:
        raise TypeError(f"the table must list exactly the arguments of Problem, but differs in {sorted(unmatched)}")
    return treatments


def snapshot(problem: Problem) -> Problem:
    """A copy that no later assignment reaches, nor a change to a table or a tensor. It is checked anew. Collective."""
    result = copy.copy(problem)
    with together(problem.mesh.comm):
        for name in ARGUMENTS:
            if name != "domain":
                setattr(result, name, _copied(getattr(problem, name)))
        _check_together(result)
    return result


def boundary_parts(problem: Problem) -> Parts:
    """For each condition its name in messages, itself, and its facets that this rank owns. Collective."""
    check_coordinates(problem.mesh, problem.coordinates)
    return conditions_on_facets(problem.domain, problem.boundary, problem.coordinates)


def _copied(data: Any) -> Any:
    if isinstance(data, Mapping):
        return {key: _copied(value) for key, value in data.items()}
    if isinstance(data, tuple):
        return tuple(map(_copied, data))
    if isinstance(data, Derivative) and is_dataclass(data):
        return replace(data, **{field.name: _copied(getattr(data, field.name)) for field in fields(data)})
    return copy.deepcopy(data) if isinstance(data, list | np.ndarray | PointMass) else data


def _checked(name: str, value: Any) -> Any:
    """The value to store as the attribute `name`."""
    match name:
        case "alpha" if value is not None:
            return _checked_alpha(value)
        case "derivative" if value is not None:
            check_derivative(value)
        case "form":
            return str(checks.choice(name, value, FORMS))
        case "coordinates":
            return str(checks.choice(name, value, COORDINATES))
        case "space_degree":
            return checks.integer(name, value, 1, HIGHEST_SPACE_DEGREE)
        case "lumped":
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"lumped must be True or False, got {reprlib.repr(value)}")
            return bool(value)
        case "time" if value is not None:
            # ufl.diff needs the time as a variable, so users have that at hand.
            constant = value.ufl_operands[0] if isinstance(value, ufl.classes.Variable) else value
            if not isinstance(constant, fem.Constant) or constant.ufl_shape:
                raise TypeError(f"time must be a scalar fem.Constant, got {reprlib.repr(value)}")
            return constant
        case "breaks":
            return _checked_breaks(value)
        case "initial" | "initial_rate":
            check_space_data(name, value)
        case "source":
            check_space_time_data(name, value)
        case "absorption":
            check_space_data(name, value)
            if isinstance(value, PointMass):
                raise TypeError(f"absorption cannot be a point mass, got {value}")
        case "capacity":
            check_coefficient(name, value, is_positive=True)
        case "reaction" if value is not None:
            if not is_function(value):
                raise TypeError(f"reaction must be a function r(u) written in UFL, got {reprlib.repr(value)}")
            check_arguments(name, value, "u")
        case "diffusivity" | "velocity" if is_function(value):
            check_space_data(name, value)
        case "velocity" if value is None:
            pass
        case "velocity" if isinstance(value, list | tuple) and any(map(is_ufl, value)):
            return ufl.as_vector(value)
        case "diffusivity" | "velocity":
            for part in value.values() if isinstance(value, Mapping) else [value]:
                if not (is_ufl(part) or (name == "diffusivity" and isinstance(part, Nonlinear))):
                    checks.reals(name, part)
        case "boundary":
            named_conditions(value)
    return value


def _checked_alpha(alpha: Any) -> float | dict[Any, float]:
    if not isinstance(alpha, Mapping):
        if not 0 < checks.real("alpha", alpha) < 2:
            raise ValueError(f"alpha must lie in (0, 2), got {alpha}")
        return float(alpha)
    if not alpha:
        raise ValueError("alpha by region names no region")
    for region, order in alpha.items():
        if not 0 < checks.real(f"alpha[{region!r}]", order) <= 1:
            raise ValueError(f"alpha by region must lie in (0, 1], but alpha[{region!r}] is {order}")
    return {region: float(order) for region, order in alpha.items()}


def _checked_breaks(breaks: ArrayLike | None) -> Array:
    """Sorted and read-only. They may have any shape, such as one row for the start and the end of each pulse."""
    times = np.unique(checks.reals("breaks", [] if breaks is None else breaks))
    if (times < 0).any():
        raise ValueError(f"breaks must not be negative, got {times[0]}")
    times.flags.writeable = False
    return times


def _check_together(problem: Problem) -> None:
    """What no argument shows by itself. It needs no communication."""
    check_scalar_types(PETSc.ScalarType, problem.mesh.geometry.x.dtype)
    _check_model(problem)
    _check_regions(problem)
    check_varying(problem)
    _check_velocity(problem.velocity, problem.mesh.geometry.dim)
    if problem.lumped and problem.space_degree > 1:
        raise ValueError(f"lumped needs linear elements, got space_degree={problem.space_degree}")


def _check_model(problem: Problem) -> None:
    if problem.alpha is None and problem.derivative is None:
        raise TypeError("Problem needs alpha or derivative")
    if problem.alpha is not None and problem.derivative is not None:
        raise ValueError("Problem takes alpha or derivative, and not both: derivative stands in place of alpha")
    if problem.form != "caputo" and not checks.is_number(problem.alpha):
        name = "derivative" if problem.alpha is None else "alpha by region"
        raise ValueError(f"{name} has a meaning only with form='caputo', got form={problem.form!r}")
    if not is_zero(problem.initial_rate) and not (checks.is_number(problem.alpha) and problem.alpha > 1):
        raise ValueError("initial_rate needs alpha > 1. Up to the order 1, initial alone fixes the solution")


def _check_regions(problem: Problem) -> None:
    names = ("alpha", "initial", "initial_rate", "diffusivity", "absorption", "capacity", "velocity")
    in_space = [(name, getattr(problem, name)) for name in names]
    in_space += [("source", space) for space, _ in separable_terms(problem.source) or []]
    if problem.derivative is not None:
        in_space += [(f"the weight of {type(term).__name__}", term.weight) for term in problem.derivative.terms]
    for name, data in in_space:
        if isinstance(data, Mapping) and any(map(is_ufl, data.values())) and not varies(data, problem.time):
            raise TypeError(f"{name} by region takes numbers, unless some value depends on u or on time")
        for region in data if isinstance(data, Mapping) else ():
            find_group(problem.domain, region, problem.mesh.topology.dim, name)


def _check_velocity(velocity: Any, dimension: int) -> None:
    if velocity is None or is_function(velocity):
        return
    for part in velocity.values() if isinstance(velocity, Mapping) else [velocity]:
        shape = part.ufl_shape if is_ufl(part) else np.shape(part)
        if shape != (dimension,) and not (dimension == 1 and shape == ()):
            raise ValueError(f"velocity must be a vector of shape ({dimension},) on this mesh, got shape {shape}")


def check_scalar_types(petsc: type, geometry: np.dtype) -> None:
    if np.dtype(petsc) != np.float64:
        raise TypeError(
            f"fracdg needs PETSc with real double-precision scalars, but this one has {np.dtype(petsc)}. "
            "Switch to the real build of PETSc and DOLFINx."
        )
    if geometry != np.float64:
        raise TypeError(f"domain must have float64 coordinates, got {geometry}")
