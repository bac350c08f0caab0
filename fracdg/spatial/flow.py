"""The matrix of a flow, in conservative form:

    C_ij = -(phi_j velocity, grad phi_i) + the integral of (velocity . n) phi_j phi_i over the `Outflow` facets.

Its columns sum to what flows out, so every other boundary condition sets the total flux.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fracdg.algebra.assembled import Drift
from fracdg.boundary import Outflow
from fracdg.data import call, is_function, is_ufl, mistaken_argument
from fracdg.domain import find_group
from fracdg.problem import Problem
from fracdg.quadrature.rules import interior_rule
from fracdg.spatial.assembly import Quadrature, add_facet_terms, quadrature_function, term_sums
from fracdg.spatial.coefficients import sample_diffusivity
from fracdg.spatial.compiling import compile_expression, compile_form
from fracdg.spatial.fields import on_mesh
from fracdg.spatial.geometry import Geometry, describe_point
from fracdg.spatial.patch import Patch, facet_patches
from fracdg.spatial.pattern import Pattern
from fracdg.spatial.unknowns import MeshUnknowns
from fracdg.spatial.weights import sample
from fracdg.support.arrays import Array
from fracdg.support.parallel import together

_VELOCITY_DEGREE = 2  # The quadrature is exact for a velocity up to this degree.
_CRITICAL_PECLET = 1 + 1e-9  # Above 1, linear elements oscillate at a layer. Rounding must not take a cell there.


def has_flow(problem: Problem) -> bool:
    velocity = problem.velocity
    if velocity is None or callable(velocity):
        return velocity is not None
    return any(np.any(part) for part in (velocity.values() if isinstance(velocity, Mapping) else [velocity]))


def assemble_flow(problem: Problem, pattern: Pattern, diffusion: Array) -> tuple[Drift, sparse.csr_array]:
    """C and its Dirichlet columns. `diffusion` has the entries of K, for a lumped problem. Collective."""
    unknowns = pattern.unknowns
    coefficient = _weighted_velocity(problem, unknowns)
    u = ufl.TrialFunction(unknowns.space)
    v = ufl.TestFunction(unknowns.space)
    matrices = []
    for carried, tested in ((u, v), (v, u)):
        form = compile_form(-carried * ufl.dot(coefficient, ufl.grad(tested)) * ufl.dx, unknowns.comm)
        fem.assemble_matrix(pattern.matrix, form)
        matrices.append(pattern.take())

    outflow = outflow_quadrature(problem, unknowns)
    add_facet_terms(pattern.matrix, unknowns.space, outflow)
    symmetric = pattern.take()
    if problem.lumped:
        symmetric = pattern.lumped(symmetric) + _artificial_diffusion(pattern, diffusion, *matrices)
    rows, columns = pattern.split(matrices[0] + symmetric)
    transposed, transposed_columns = pattern.split(matrices[1] + symmetric)
    column_sums = unknowns.accumulate(term_sums(unknowns.space, outflow)) - transposed_columns.sum(axis=1)
    return Drift(rows, transposed, column_sums), columns


def _weighted_velocity(problem: Problem, unknowns: MeshUnknowns) -> Any:
    """As a coefficient of a form, times the measure of a round body. Collective."""
    geometry = unknowns.geometry
    data = problem.velocity
    is_uniform = not (is_ufl(data) or is_function(data) or isinstance(data, Mapping))
    if is_uniform and geometry.is_affine and unknowns.measure is None:
        vector = np.broadcast_to(np.asarray(data, float), geometry.mesh.geometry.dim)
        if np.isfinite(vector).all():
            return fem.Constant(geometry.mesh, vector.copy())
    degree = 2 * problem.space_degree - 1 + _VELOCITY_DEGREE + geometry.measure_degree + unknowns.measure_degree
    points = interior_rule(geometry.cell_type, degree)[0]
    velocity = sample_velocity(problem, geometry, geometry.owned_cells, points)
    weighted = velocity * sample(unknowns.measure, geometry, geometry.owned_cells, points)[..., None]
    return quadrature_function(geometry, degree, weighted)


def _artificial_diffusion(pattern: Pattern, diffusion: Array, flow: Array, transposed: Array) -> Array:
    """The least symmetric diffusion on each edge with which the flow gives K + C no positive entry off the diagonal.

    That makes M + a (K + C) an M-matrix, whose inverse is not negative. It is zero where the cell Peclet number is
    below 1, and tends to upwinding above.
    """
    conductances = np.maximum(np.minimum(diffusion, 0) + np.maximum(flow, transposed), 0)
    conductances[pattern.diagonal] = 0
    return pattern.lumped(conductances) - conductances


def outflow_quadrature(problem: Problem, unknowns: MeshUnknowns, within: Array | None = None) -> list[Quadrature]:
    """That of velocity . n on the `Outflow` facets, or on those of them `within` these. Collective."""
    geometry = unknowns.geometry
    degree = 2 * problem.space_degree + _VELOCITY_DEGREE + unknowns.measure_degree
    terms = []
    for _, condition, facets in unknowns.parts:
        if not isinstance(condition, Outflow):
            continue
        for patch in facet_patches(geometry, facets if within is None else np.intersect1d(facets, within)):
            points, weights = interior_rule(patch.shape, degree)
            points = patch.embed(points)
            speeds = (sample_velocity(problem, geometry, patch.cells, points) * outer_normals(patch, points)).sum(
                axis=2
            )
            weights = (
                weights * patch.sizes(patch.cells, points) * sample(unknowns.measure, geometry, patch.cells, points)
            )
            terms.append((patch.cells, points, speeds * weights))
    return terms


def outer_normals(patch: Patch, points: Array) -> Array:
    """The outer unit normals (cells, points or 1, geometric dimension), within the surface of the mesh."""
    geometry = patch.geometry
    outwards = patch.origin - basix.geometry(geometry.cell_type).mean(axis=0)
    reference = outwards - patch.axes @ np.linalg.solve(patch.axes.T @ patch.axes, patch.axes.T @ outwards)
    normals = (reference @ geometry.inverse_jacobians(patch.cells, points))[..., : geometry.mesh.geometry.dim]
    return normals / np.linalg.norm(normals, axis=-1, keepdims=True)


def sample_velocity(problem: Problem, geometry: Geometry, cells: Array, points: Array) -> Array:
    """Values (cells, points, geometric dimension) at reference points.

    Regions that a table leaves out get 0. Collective.
    """
    data = problem.velocity
    mesh = geometry.mesh
    shape = (len(cells), len(points), mesh.geometry.dim)
    compiled = None
    if is_ufl(data):
        # Adding zero ties an expression of plain numbers to the mesh.
        zero = fem.Constant(mesh, np.zeros(data.ufl_shape))
        compiled = compile_expression(on_mesh("velocity", data, geometry) + zero, points, mesh.comm)
    with together(mesh.comm):
        if not len(cells):
            return np.zeros(shape)
        if compiled is not None:
            values = compiled.eval(mesh, cells).reshape(shape)
        elif is_function(data):
            values = _function_values(data, geometry.push(cells, points).reshape(3, -1), shape[2]).T.reshape(shape)
        elif isinstance(data, Mapping):
            by_cell = np.zeros((geometry.cell_count, 1, shape[2]))
            for region, vector in data.items():
                by_cell[find_group(problem.domain, region, geometry.dimension, "velocity")] = vector
            values = np.broadcast_to(by_cell[cells], shape)
        else:
            values = np.broadcast_to(np.asarray(data, float), shape)
        is_finite = np.isfinite(values).all(axis=2)
        if not is_finite.all():
            place = describe_point(geometry.push(cells, points)[:, ~is_finite][:, 0])
            raise ValueError(f"velocity must be finite, but is {values[~is_finite][0].tolist()} at {place}")
    return values


def _function_values(function: Any, x: Array, dimension: int) -> Array:
    """A user's f(x) at points (3, n): shape (dimension, n). Its components may be a list of numbers and arrays."""

    def stacked(x: Array) -> Any:
        result = function(x)
        return np.broadcast_arrays(*result) if isinstance(result, list | tuple) else result

    count = x.shape[1]
    values = call("velocity", stacked, x.copy())
    if dimension == 1 and values.shape in ((), (count,)):
        return np.broadcast_to(values, (1, count))
    # An expression in x itself, such as -x, has three rows on any mesh.
    if values.ndim == 2 and len(values) == 3 and not values[dimension:].any():
        values = values[:dimension]
    if values.shape == (dimension,) and count != dimension:
        values = values[:, None]
    if values.shape not in ((dimension, count), (dimension, 1)):
        raise ValueError(
            f"velocity must return shape ({dimension}, {count}) for an argument of shape {x.shape}, got {values.shape}"
            f"{mistaken_argument(function, x)}"
        )
    return np.broadcast_to(values, (dimension, count))


def warn_of_oscillations(problem: Problem, geometry: Geometry) -> None:
    """If some cell's Peclet number |v| h / (2 D) is above 1, with h and D taken along the flow. Collective."""
    cells = geometry.owned_cells
    centre = basix.geometry(geometry.cell_type).mean(axis=0, keepdims=True)
    velocity = sample_velocity(problem, geometry, cells, centre)[:, 0]
    diffusivity = sample_diffusivity(problem.diffusivity, problem.domain, geometry, centre)[:, 0]
    speeds = np.linalg.norm(velocity, axis=1)
    directions = velocity / np.where(speeds > 0, speeds, 1)[:, None]
    if diffusivity.ndim == 3:
        diffusivity = (directions[:, None] @ diffusivity @ directions[:, :, None])[:, 0, 0]
    nodes = geometry.nodes(cells)[: velocity.shape[1]]
    lengths = np.ptp(np.einsum("dcn,cd->nc", nodes, directions, order="C"), axis=0)
    # The nodes of higher degrees are closer together.
    inverse_critical_lengths = speeds / np.where(speeds > 0, 2 * diffusivity * problem.space_degree, 1)
    local = ((lengths * inverse_critical_lengths).max(initial=0), inverse_critical_lengths.max(initial=0))
    peclet, inverse_length = (geometry.mesh.comm.allreduce(value, MPI.MAX) for value in local)
    if peclet > _CRITICAL_PECLET:
        warnings.warn(
            f"the cell Peclet number reaches {peclet:.3g}, and above 1 the solution oscillates at fronts and layers. "
            f"Use cells of at most {1 / inverse_length:.3g} along the flow, or lumped=True",
            stacklevel=1,
        )
