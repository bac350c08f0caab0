"""The mass matrices of a problem, with the bounds that the error estimates need."""

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fracdg.algebra.assembled import Masses
from fracdg.memo.store import Memo
from fracdg.spatial.assembly import mass_diagonal_bounds, mass_matrix, mass_rule
from fracdg.spatial.fields import Field
from fracdg.spatial.geometry import tabulate
from fracdg.spatial.patch import cell_patches
from fracdg.spatial.pattern import Pattern
from fracdg.spatial.regional import is_regional, sum_by_region
from fracdg.spatial.time_terms import TimeTerms
from fracdg.spatial.unknowns import MeshUnknowns
from fracdg.spatial.weights import product, require_positive, sample
from fracdg.support.arrays import Array
from fracdg.support.parallel import together, total

# To the power of the dimension: a lumped matrix of linear elements is at most this multiple of the consistent one.
_LUMPING_EXCESS = 3
_WEIGHTED_LUMPING_EXCESS = 2  # more, since the radius is a weight that varies within a cell


def assemble_masses(
    pattern: Pattern, inner_product: Array, terms: TimeTerms, is_lumped: bool, memo: Memo
) -> tuple[Masses, list[sparse.csr_array]]:
    """The matrices, and the Dirichlet columns of each part. `inner_product` has the entries of L2. Collective."""
    unknowns = pattern.unknowns
    is_unweighted = terms.capacity is None and terms.weights == (None,)
    if is_unweighted and not is_lumped:
        rows, columns = pattern.split(inner_product)
        diagonal = _checked_diagonal(unknowns, rows)
        if unknowns.measure is None:
            least, greatest = mass_diagonal_bounds(unknowns.space, unknowns.geometry)
            return Masses(rows, least * diagonal, greatest * diagonal), [columns]

    parts = []
    fields = [product(unknowns.measure, terms.capacity, weight) for weight in terms.weights]
    degrees = [0 if field is None else field.degree for field in fields]
    points = mass_rule(unknowns.space, unknowns.geometry, max(degree or 0 for degree in degrees))[0]
    if all(degree == 0 for degree in degrees):
        points = points[:1]  # One tells all about a cell.
    capacities = _sampled_capacities(unknowns, terms, points)
    for index in range(len(fields)):
        entries = inner_product if is_unweighted else _weighted_entries(pattern, terms, index, memo)
        parts.append(pattern.lumped(entries) if is_lumped else entries)
    rows, _ = pattern.split(np.sum(parts, axis=0))
    diagonal = _checked_diagonal(unknowns, rows)

    whole = capacities.sum(axis=0)
    least_capacity, *least_shares = _extremes(unknowns, [whole, *(capacities / whole)], is_least=True)
    greatest_capacity, *greatest_shares = _extremes(unknowns, [whole, *(capacities / whole)], is_least=False)
    # So it is if the parts are those of regions. On curved cells the rules of M and of L2 may differ.
    is_plain = least_capacity == greatest_capacity == 1 and unknowns.geometry.is_affine and unknowns.measure is None
    if is_lumped:
        lower, upper = diagonal, diagonal
        greatest_capacity *= _LUMPING_EXCESS**unknowns.geometry.dimension * _WEIGHTED_LUMPING_EXCESS
    elif is_plain:
        lower, upper = np.outer(mass_diagonal_bounds(unknowns.space, unknowns.geometry), diagonal)
    else:
        measure = sample(unknowns.measure, unknowns.geometry, unknowns.geometry.owned_cells, points)
        lower, upper = _diagonal_bounds(unknowns, measure * whole)
    split = [pattern.split(entries) for entries in parts]
    masses = Masses(
        rows,
        lower,
        upper,
        inner_product=None if (is_unweighted or is_plain) and not is_lumped else pattern.split(inner_product)[0],
        capacity=(least_capacity, greatest_capacity),
        parts=[free for free, _ in split] if len(parts) > 1 else (),
        shares=np.array([least_shares, greatest_shares]),
    )
    return masses, [fixed for _, fixed in split]


def _weighted_entries(pattern: Pattern, terms: TimeTerms, index: int, memo: Memo) -> Array:
    """Those of the part of M with this number."""
    unknowns = pattern.unknowns

    def assemble(capacity: Field | None) -> None:
        weight = product(unknowns.measure, capacity, terms.weights[index])
        mass_matrix(unknowns.space, unknowns.geometry, weight, out=pattern.matrix)

    if is_regional(terms.stated_capacity, memo):
        own = memo.within(("mass", index), (terms.stated_weights, index))
        return sum_by_region(terms.stated_capacity, pattern, assemble, own)
    assemble(terms.capacity)
    return pattern.take()


def _checked_diagonal(unknowns: MeshUnknowns, rows: sparse.csr_array) -> Array:
    diagonal = rows.diagonal(unknowns.first)
    with together(unknowns.comm):
        if not (diagonal > 0).all():
            raise ValueError("domain has a degenerate cell, or diffusivity overflows on it")
    return diagonal


def _sampled_capacities(unknowns: MeshUnknowns, terms: TimeTerms, points: Array) -> Array:
    """The capacity times each weight: shape (weights, owned cells, points)."""
    geometry = unknowns.geometry

    def sampled(field: Field | None) -> Array:
        return sample(field, geometry, geometry.owned_cells, points)

    capacity = sampled(terms.capacity)
    require_positive("capacity must be positive, but is 0 or has no value at {}", capacity, geometry, points)
    weights = np.array([sampled(weight) for weight in terms.weights])
    message = "the cell at {} has no time derivative: each needs a value of alpha, or a term whose weight is above 0"
    require_positive(message, weights.sum(axis=0), geometry, points)
    return capacity * weights


def _extremes(unknowns: MeshUnknowns, arrays: list[Array], is_least: bool) -> list[float]:
    if is_least:
        return total(unknowns.comm, np.array([array.min(initial=np.inf) for array in arrays]), MPI.MIN).tolist()
    return total(unknowns.comm, np.array([array.max(initial=0) for array in arrays]), MPI.MAX).tolist()


def _diagonal_bounds(unknowns: MeshUnknowns, weight: Array) -> tuple[Array, Array]:
    """For the mass matrix with a weight (owned cells, points): cell by cell, from the plain one and its extremes."""
    space = unknowns.space
    geometry = unknowns.geometry
    points, weights = mass_rule(space, geometry)
    (patch,) = cell_patches(geometry)
    diagonals = (weights * patch.sizes(patch.cells, points)) @ tabulate(space.element.basix_element, points) ** 2
    dofs = space.dofmap.list[patch.cells].ravel()
    extremes = [weight.min(axis=1, keepdims=True), weight.max(axis=1, keepdims=True)]
    sums = np.array([np.bincount(dofs, (extreme * diagonals).ravel(), unknowns.stored) for extreme in extremes], float)
    lower, upper = unknowns.accumulate(sums)
    least, greatest = mass_diagonal_bounds(space, geometry)
    return least * lower, greatest * upper
