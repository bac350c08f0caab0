"""The mass and stiffness matrices on all unknowns."""

from collections.abc import Iterator
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem

from fracdg.arrays import Array
from fracdg.boundary import Condition, Robin
from fracdg.data import is_zero
from fracdg.parallel import together
from fracdg.problem import Problem
from fracdg.quadrature.rules import interior_rule
from fracdg.spatial.coefficients import is_constant, nonnegative_values, sample_absorption, sample_diffusivity
from fracdg.spatial.compiling import compile_form
from fracdg.spatial.fields import as_field
from fracdg.spatial.geometry import Geometry, tabulate
from fracdg.spatial.patch import facet_patches

Parts = list[tuple[str, Condition, Array]]


def mass_matrix(space: fem.FunctionSpace, geometry: Geometry) -> Any:
    """A DOLFINx matrix with the share of this rank's cells. Collective."""
    points, weights = interior_rule(geometry.cell_type, 2 * space.ufl_element().degree + geometry.measure_degree)
    weights = basix.cell.volume(geometry.cell_type) * weights
    rule = {"quadrature_rule": "custom", "quadrature_points": points.tolist(), "quadrature_weights": weights.tolist()}
    dx = ufl.dx(metadata=rule)
    return fem.assemble_matrix(compile_form(ufl.TrialFunction(space) * ufl.TestFunction(space) * dx, space.mesh.comm))


def stiffness_matrix(
    problem: Problem, space: fem.FunctionSpace, geometry: Geometry, parts: Parts, out: Any = None
) -> Any:
    """As `mass_matrix`, and with the same pattern. It is added to `out`, if given."""
    form = _operator(problem, geometry, ufl.TrialFunction(space), ufl.TestFunction(space))
    compiled = compile_form(form, space.mesh.comm)
    stiffness = fem.assemble_matrix(compiled) if out is None else fem.assemble_matrix(out, compiled)
    for cells, points, weights in robin_quadrature(problem, geometry, parts, 2 * problem.space_degree + 2):
        basis = tabulate(space.element.basix_element, points)
        for dofs, block in zip(space.dofmap.list[cells], (weights[:, None] * basis.T) @ basis, strict=True):
            stiffness.add(block.ravel(), dofs, dofs)
    return stiffness


def _operator(problem: Problem, geometry: Geometry, u: Any, v: Any) -> Any:
    mesh = geometry.mesh
    points, weights = interior_rule(geometry.cell_type, 2 * problem.space_degree + (0 if geometry.is_affine else 2))

    def sampled(values: Array) -> fem.Function:
        volume = basix.cell.volume(geometry.cell_type)
        element = basix.ufl.quadrature_element(
            geometry.cell_type, values.shape[2:], points=points, weights=volume * weights
        )
        function = fem.Function(fem.functionspace(mesh, element))
        dofs = function.function_space.dofmap.list[geometry.owned_cells]
        function.x.array.reshape(-1, *values.shape[2:])[dofs] = values
        return function

    values = sample_diffusivity(problem.diffusivity, problem.domain, geometry, points)
    diffusivity = fem.Constant(mesh, values[0, 0]) if is_constant(problem.diffusivity) else sampled(values)
    integrand = ufl.inner(diffusivity * ufl.grad(u), ufl.grad(v))
    if not is_zero(problem.absorption):
        integrand += sampled(sample_absorption(problem.absorption, problem.domain, geometry, points)) * u * v
    return integrand * ufl.dx


def robin_quadrature(
    problem: Problem, geometry: Geometry, parts: Parts, degree: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Cells (n,), reference points (p, dimension) and weights (n, p) that hold the Robin coefficient. Collective."""
    for name, condition, facets in parts:
        if not isinstance(condition, Robin):
            continue
        coefficient = as_field(f"the coefficient of {name}", condition.coefficient, problem.domain, geometry)
        for patch in facet_patches(geometry, facets):
            points, weights = interior_rule(patch.shape, degree)
            points = patch.embed(points)
            with together(geometry.mesh.comm):
                values = nonnegative_values(coefficient, geometry.push(patch.cells, points), patch.cells)
            yield patch.cells, points, values * weights * patch.sizes(patch.cells, points)
