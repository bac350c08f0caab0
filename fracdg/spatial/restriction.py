"""The matrices of a problem, restricted to the free unknowns."""

import warnings
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from fracdg.algebra.assembled import Assembled
from fracdg.algebra.matrices import absolute_row_sums
from fracdg.boundary import Dirichlet, Outflow, Robin
from fracdg.data import is_zero
from fracdg.domain import boundary_facets
from fracdg.memo.store import Memo
from fracdg.problem import Problem
from fracdg.spatial.assembly import (
    Stiffness,
    add_absorption,
    add_facet_terms,
    diffusion_matrix,
    mass_matrix,
    sample_stiffness,
    term_sums,
)
from fracdg.spatial.fields import Field
from fracdg.spatial.flow import assemble_flow, has_flow
from fracdg.spatial.geometry import bounding_box, vertex_points
from fracdg.spatial.gradient_form import GradientForm, anisotropy
from fracdg.spatial.masses import assemble_masses
from fracdg.spatial.pattern import DirichletColumns, Pattern
from fracdg.spatial.regional import is_regional, sum_by_region
from fracdg.spatial.time_terms import TimeTerms
from fracdg.spatial.unknowns import MeshUnknowns
from fracdg.spatial.weights import product, sample
from fracdg.support.arrays import Array
from fracdg.support.parallel import together, total

_NOTABLE_LEAK = 1e-8  # the accuracy of a run on a grid
_OBTUSE = 1e-10  # of the diagonal. A right angle gives an entry of K that only rounding makes positive.


def assemble(
    problem: Problem, unknowns: MeshUnknowns, terms: TimeTerms, accuracy: float, slowest_frequency: float, memo: Memo
) -> tuple[Assembled, DirichletColumns]:
    """In a form whose rounding changes a run by no more than `accuracy`. See `Pencil`. Collective."""
    geometry = unknowns.geometry
    pattern, inner_product = memo.get("pattern", None, lambda: _pattern(unknowns))
    masses, mass_columns = memo.get(
        "masses",
        (problem.capacity, terms.stated_weights, problem.lumped),
        lambda: assemble_masses(pattern, inner_product, terms, problem.lumped, memo),
    )

    stiffness = sample_stiffness(problem, geometry, unknowns.parts)
    entries = _stiffness_entries(problem, pattern, stiffness, memo)
    lower_order_sums = unknowns.accumulate(term_sums(unknowns.space, stiffness.lower_order))
    if problem.lumped:
        if problem.diffusivity is not None:
            _warn_of_obtuse_angles(pattern, entries)
        entries[pattern.diagonal[unknowns.free]] += lower_order_sums
    stiffness_rows, stiffness_columns = pattern.split(entries)
    with together(unknowns.comm):
        if not np.isfinite(stiffness_rows.data).all():
            raise ValueError("domain has a degenerate cell, or diffusivity overflows on it")

    drift, drift_columns = assemble_flow(problem, pattern, entries) if has_flow(problem) else (None, None)
    assembled = Assembled(
        unknowns,
        masses,
        stiffness_rows,
        row_sums=lower_order_sums - stiffness_columns.sum(axis=1),
        least_eigenvalue=_least_eigenvalue(unknowns, stiffness) / masses.capacity[1],
        is_closed=_is_closed(problem, unknowns),
        dimension=geometry.dimension,
        space_degree=problem.space_degree,
        drift=drift,
        points=partial(vertex_points, geometry, unknowns.space, unknowns.free) if problem.space_degree == 1 else None,
    )

    from_gradients = None
    has_diffusion = problem.diffusivity is not None  # A diffusivity that varies is no part of K.
    if has_diffusion and geometry.dimension > 1 and assembled.rounding(slowest_frequency) > accuracy:
        weak_rounding = np.finfo(float).eps * problem.space_degree * anisotropy(geometry, stiffness.diffusivity)
        if weak_rounding > accuracy:
            gradient_form = GradientForm(unknowns, stiffness, problem.lumped)
            assembled.stiffness_product = gradient_form
            from_gradients = gradient_form.of_prescribed
            stiffness_columns = 0 * stiffness_columns
            _warn_of_leak(assembled, unknowns, slowest_frequency)
    columns = [*mass_columns, stiffness_columns if drift_columns is None else stiffness_columns + drift_columns]
    return assembled, DirichletColumns(pattern, columns, from_gradients)


def _pattern(unknowns: MeshUnknowns) -> tuple[Pattern, Array]:
    """With the entries of the matrix of L2."""
    pattern = Pattern(unknowns, mass_matrix(unknowns.space, unknowns.geometry, unknowns.measure))
    return pattern, pattern.take()


def _stiffness_entries(problem: Problem, pattern: Pattern, stiffness: Stiffness, memo: Memo) -> Array:
    """Those of K. For a lumped problem, only its diffusion term."""
    unknowns = pattern.unknowns
    space = unknowns.space
    geometry = unknowns.geometry

    def sampled(field: Field) -> Array:
        return sample(product(field, unknowns.measure), geometry, geometry.owned_cells, stiffness.points)

    def diffusion_of(field: Field) -> None:
        unit = replace(stiffness, diffusivity=np.ones((1, 1)) if stiffness.is_uniform else sampled(field))
        diffusion_matrix(space, geometry, unit, pattern.matrix)

    def absorption_of(field: Field) -> None:
        add_absorption(pattern.matrix, space, geometry, replace(stiffness, absorption=sampled(field)))

    by_region = []
    has_absorption = stiffness.absorption is not None and not problem.lumped
    if has_absorption and is_regional(problem.absorption, memo):
        by_region.append(sum_by_region(problem.absorption, pattern, absorption_of, memo.within("absorption")))
        has_absorption = False
    if is_regional(problem.diffusivity, memo):
        by_region.append(sum_by_region(problem.diffusivity, pattern, diffusion_of, memo.within("diffusion")))
    else:
        diffusion_matrix(space, geometry, stiffness, pattern.matrix)
    if has_absorption:
        add_absorption(pattern.matrix, space, geometry, stiffness)
    if not problem.lumped:
        add_facet_terms(pattern.matrix, space, stiffness.on_facets)
    return sum(by_region, pattern.take())


def _warn_of_leak(assembled: Assembled, unknowns: MeshUnknowns, slowest_frequency: float) -> None:
    """With K in factored form, diffusion and drift are summed apart, and their rounding acts as a leak."""
    if assembled.drift is None or any(isinstance(condition, Outflow) for _, condition, _ in unknowns.parts):
        return
    rates = absolute_row_sums(assembled.drift.rows) / assembled.masses.upper
    leak = np.finfo(float).eps * float(total(unknowns.comm, rates.max(initial=0), MPI.MAX)) / slowest_frequency
    if leak > _NOTABLE_LEAK:
        warnings.warn(
            f"on cells so stretched and over so long a run, rounding in the flow may change the amount by up to "
            f"{min(leak, 1):.1g} of it, if the flow holds it in the body",
            stacklevel=1,
        )


def _warn_of_obtuse_angles(pattern: Pattern, diffusion: Array) -> None:
    shares = diffusion / pattern.by_entry(diffusion[pattern.diagonal])
    shares[pattern.diagonal] = 0
    if total(pattern.unknowns.comm, shares.max(initial=0), MPI.MAX) > _OBTUSE:
        warnings.warn(
            "lumped cannot guarantee the bounds of u here: the mesh has obtuse angles, or cells that are too stretched "
            "for their shape or for the anisotropy of diffusivity",
            stacklevel=1,
        )


def _is_closed(problem: Problem, unknowns: MeshUnknowns) -> bool:
    conditions = [condition for _, condition, _ in unknowns.parts]
    leaks = any(isinstance(condition, Robin) and not is_zero(condition.coefficient) for condition in conditions)
    drains = has_flow(problem) and any(isinstance(condition, Outflow) for condition in conditions)
    return is_zero(problem.absorption) and not (leaks or drains or unknowns.comm.allreduce(unknowns.fixed.size))


def _least_eigenvalue(unknowns: MeshUnknowns, stiffness: Stiffness) -> float:
    """In L2. If u = 0 on the whole boundary, none is below the first of the bounding box, pi^2 sum 1 / L_i^2."""
    mesh = unknowns.geometry.mesh
    if not unknowns.geometry.is_affine:  # Quadrature is not exact there.
        return 0.0
    least = np.array([stiffness.least_diffusivity, stiffness.least_absorption])
    diffusivity, absorption = total(mesh.comm, least, MPI.MIN)
    fixed_facets = sum(facets.size for _, condition, facets in unknowns.parts if isinstance(condition, Dirichlet))
    is_fixed = mesh.comm.allreduce(fixed_facets == boundary_facets(mesh).size, MPI.LAND)
    is_flat = mesh.geometry.dim == mesh.topology.dim and unknowns.measure is None
    if not (is_fixed and is_flat and unknowns.prescribes):
        return float(absorption)
    sides = np.diff(bounding_box(mesh), axis=0)[0, : mesh.topology.dim]
    return float(absorption + diffusivity * np.pi**2 * (sides**-2.0).sum())
