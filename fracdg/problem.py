"""What the user states. Whatever can be checked without integrating anything is checked here."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh, exterior_facet_indices, locate_entities_boundary

from fracdg import checks
from fracdg.arrays import Array
from fracdg.boundary import Condition, Dirichlet
from fracdg.data import (
    PointMass,
    SpaceData,
    SpaceTimeData,
    check_arguments,
    check_space_data,
    check_space_time_data,
    evaluate,
    is_function,
    is_ufl,
    separable_terms,
)
from fracdg.domain import Domain, count_entities, find_group
from fracdg.parallel import together

Part = str | int | Callable[[Array], Array]
_ZERO_DIRICHLET = Dirichlet(0.0)


class Problem:
    """A subdiffusion problem with A u = -div(diffusivity grad u) + absorption u and 0 < alpha <= 1. Collective.

    The form "riemann-liouville" is u' + D^(1-alpha) A u = source + reaction(u), and
    the form "caputo" is D^alpha (u - initial) + A u = source + reaction(u).

    `boundary` is one condition for the whole boundary, or {part: condition}, where a part is the name or the
    number of a group, or a marker f(x) -> bool. Parts that are left out have zero flux; where parts overlap,
    the later one holds. `reaction` is a function r(u) written in UFL.
    """

    def __init__(
        self,
        domain: Mesh | Domain,
        alpha: float,
        *,
        initial: SpaceData = 0.0,
        source: SpaceTimeData = 0.0,
        diffusivity: Any = 1.0,
        absorption: SpaceData = 0.0,
        boundary: Condition | Mapping[Part, Condition] = _ZERO_DIRICHLET,
        reaction: Callable[[Any], Any] | None = None,
        form: str = "riemann-liouville",
        space_degree: int = 1,
    ) -> None:
        self.domain = domain if isinstance(domain, Domain) else Domain(domain)
        self.mesh = self.domain.mesh
        self.initial, self.source, self.boundary = initial, source, boundary
        self.diffusivity, self.absorption, self.reaction = diffusivity, absorption, reaction
        with together(self.mesh.comm):
            check_scalar_types(PETSc.ScalarType, self.mesh.geometry.x.dtype)
            self.alpha = checks.real("alpha", alpha)
            if not 0 < self.alpha <= 1:
                raise ValueError(f"alpha must lie in (0, 1], got {alpha}")
            self.form = checks.choice("form", form, ("riemann-liouville", "caputo"))
            self.space_degree = checks.integer("space_degree", space_degree, 1, 8)
            self._check_data()
        boundary_parts(self)

    def _check_data(self) -> None:
        check_space_data("initial", self.initial)
        check_space_time_data("source", self.source)
        check_space_data("absorption", self.absorption)
        if self.reaction is not None:
            if not is_function(self.reaction):
                raise TypeError(f"reaction must be a function r(u) written in UFL, got {reprlib.repr(self.reaction)}")
            check_arguments("reaction", self.reaction, "u")
        if is_function(self.diffusivity):
            check_space_data("diffusivity", self.diffusivity)
        elif not is_ufl(self.diffusivity):
            for value in self.diffusivity.values() if isinstance(self.diffusivity, Mapping) else [self.diffusivity]:
                checks.reals("diffusivity", value)
        if isinstance(self.absorption, PointMass):
            raise TypeError(f"absorption cannot be a point mass, got {self.absorption}")
        in_space = [("initial", self.initial), ("diffusivity", self.diffusivity), ("absorption", self.absorption)]
        in_space += [("source", space) for space, _ in separable_terms(self.source) or []]
        for name, data in in_space:
            for region in data if isinstance(data, Mapping) else ():
                find_group(self.domain, region, self.mesh.topology.dim, name)


def check_scalar_types(petsc: type, geometry: np.dtype) -> None:
    if np.dtype(petsc) != np.float64:
        raise TypeError(
            f"fracdg needs PETSc with real double-precision scalars, but this one has {np.dtype(petsc)}. "
            "Switch to the real build of PETSc and DOLFINx."
        )
    if geometry != np.float64:
        raise TypeError(f"domain must have float64 coordinates, got {geometry}")


def boundary_parts(problem: Problem) -> list[tuple[str, Condition, Array]]:
    """For each condition its name in messages, itself, and its facets that this rank owns. Collective."""
    mesh, boundary = problem.mesh, problem.boundary
    dimension = mesh.topology.dim - 1
    mesh.topology.create_connectivity(dimension, dimension + 1)
    exterior = exterior_facet_indices(mesh.topology)
    if isinstance(boundary, Condition):
        return [("boundary", boundary, exterior)]
    if not isinstance(boundary, Mapping):
        raise TypeError(f"boundary must be Dirichlet, Flux, Robin or {{part: condition}}, got {reprlib.repr(boundary)}")

    parts: list[tuple[str, Condition, Array]] = []
    for position, (part, condition) in enumerate(boundary.items(), 1):
        name = f"boundary[marker {position}]" if callable(part) else f"boundary[{part!r}]"
        if not isinstance(condition, Condition):
            raise TypeError(f"{name} must be Dirichlet, Flux or Robin, got {reprlib.repr(condition)}")
        facets = (
            _marked(mesh, name, part) if callable(part) else find_group(problem.domain, part, dimension, "boundary")
        )
        facets = np.intersect1d(facets, exterior)
        if count_entities(mesh, dimension, facets) == 0:
            raise ValueError(f"{name} has no boundary facets")
        parts = [(label, earlier, np.setdiff1d(others, facets)) for label, earlier, others in parts]
        parts.append((name, condition, facets))
    return parts


def _marked(mesh: Mesh, name: str, marker: Callable[[Array], Array]) -> Array:
    with together(mesh.comm):
        return locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: evaluate(name, marker, x.copy()) != 0)
