"""Load vectors: integrals of rough data against the basis."""

import math
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from fracdg.arrays import Array
from fracdg.parallel import together, total
from fracdg.quadrature.legendre import gauss, projector
from fracdg.quadrature.line import line_moments
from fracdg.quadrature.pieces import Pieces
from fracdg.quadrature.rules import barycentric, checked_rule, interior_rule
from fracdg.quadrature.simplex import ROUGHNESS, SimplexIntegrator
from fracdg.spatial.fields import Field
from fracdg.spatial.geometry import describe_point, tabulate
from fracdg.spatial.patch import Patch

_FINEST_SAMPLING = 1024  # panels across a 1D mesh, however coarse it is
_FEWEST_CELLS = 16


def local_load(space: fem.FunctionSpace, patches: list[Patch], field: Field, comm: MPI.Comm) -> Array:
    """This rank's share of the integrals of the field against the basis, for owned and ghost unknowns.

    Collective on `comm`, which shares the scale of the data and any error; COMM_SELF keeps the call local.
    """
    element, index_map = space.element.basix_element, space.dofmap.index_map
    load = np.zeros(index_map.size_local + index_map.num_ghosts)
    for patch in patches:
        geometry = patch.geometry
        if field.degree is not None or patch.dimension == 0:
            with together(comm):
                moments = _fixed_rule(element, patch, field)
        elif geometry.is_affine and geometry.mesh.geometry.dim == 1:
            with together(comm):
                moments = _on_intervals(element, patch, field)
        else:
            moments = _adaptive(element, patch, field, comm)
        load += np.bincount(space.dofmap.list.take(patch.cells, axis=0).ravel(), moments.ravel(), load.size)
    return load


def _fixed_rule(element: Any, patch: Patch, field: Field) -> Array:
    # On curved cells no rule is exact, and only the mass matrix's own keeps a constant constant.
    degree = max(field.degree or 0, 0 if patch.geometry.is_affine else element.degree) + element.degree
    points, weights = interior_rule(patch.shape, degree + patch.geometry.measure_degree)
    points = patch.embed(points)
    basis = weights[:, None] * tabulate(element, points)
    moments = np.empty((len(patch.cells), element.dim))
    for chunk in patch.chunks(len(points)):
        cells = patch.cells[chunk]
        x = patch.geometry.push(cells, points)
        moments[chunk] = field.finite_values(x, cells) * patch.sizes(cells, points) @ basis
    return moments


def _on_intervals(element: Any, patch: Patch, field: Field) -> Array:
    if not len(patch.cells):
        return np.zeros((0, element.dim))
    first, second = patch.geometry.nodes(patch.cells)[0].T
    lower, upper = np.minimum(first, second), np.maximum(first, second)

    def integrand(x: Array, interval: Array) -> Array:
        points = np.zeros((3, x.size, 1))
        points[0, :, 0] = x
        return field.evaluate(points, patch.cells[interval])

    widest = (upper.max() - lower.min()) / _FINEST_SAMPLING
    means = line_moments(integrand, lower, upper, element.degree, name=field.name, variable="x", widest=widest)[..., 0]
    means[first > second, 1::2] *= -1
    count = element.degree + 1
    basis = projector(count, element.degree) @ tabulate(element, gauss(count)[0][:, None])
    return (upper - lower)[:, None] * means @ basis


def _adaptive(element: Any, patch: Patch, field: Field, comm: MPI.Comm) -> Array:
    """One cheap rule on all cells; the ladder of `SimplexIntegrator` only where its samples look rough."""
    rule = checked_rule(patch.shape, 2 * element.degree + 2)
    points = patch.embed(rule.points)
    basis = rule.weights[:, None] * tabulate(element, points)
    moments = np.empty((len(patch.cells), element.dim))
    roughness, magnitude, volume = np.empty((3, len(patch.cells)))
    with together(comm):
        for chunk in patch.chunks(len(points)):
            cells = patch.cells[chunk]
            values, sizes = field.evaluate(patch.geometry.push(cells, points), cells), patch.sizes(cells, points)
            with np.errstate(invalid="ignore", over="ignore"):
                roughness[chunk], magnitude[chunk] = rule.roughness(values), np.abs(values) @ rule.weights
                moments[chunk] = values @ basis * sizes if sizes.shape[1] == 1 else (values * sizes) @ basis
            # A sample that all but hits a pole must not set the scale.
            spiky = np.flatnonzero(~(roughness[chunk] <= 0.1 * np.nan_to_num(magnitude[chunk])))
            typical = np.sort(np.abs(values[spiky]), axis=1)[:, len(points) // 3]
            magnitude[chunk][spiky] = np.fmin(magnitude[chunk][spiky], np.where(typical > 0, 10 * typical, np.inf))
            volume[chunk] = sizes[:, 0]
    magnitude[~np.isfinite(magnitude)] = 0
    mass, extent = total(comm, np.array([magnitude @ volume, volume.sum()]))
    scale = np.maximum(magnitude, mass / extent if extent else 0)

    # On a very coarse mesh a feature can hide between the samples, so all cells are divided first.
    cell_count = patch.geometry.mesh.topology.index_map(patch.geometry.dimension).size_global
    divisions = max(0, math.ceil(math.log2(_FEWEST_CELLS / cell_count) / patch.geometry.dimension))
    rough = np.flatnonzero(~(roughness <= ROUGHNESS * scale) | (divisions > 0))
    scale = np.where(scale > 0, scale, np.nan_to_num(roughness, posinf=0))[rough]
    corrected = np.zeros((rough.size, element.dim))
    integrand = _PatchIntegrand(element, patch, patch.cells[rough], field)
    integrator = SimplexIntegrator(integrand, corrected, scale, element.degree)
    pieces = patch.pieces(np.arange(rough.size))
    for _ in range(divisions):
        pieces = pieces.subdivided()
    with together(comm):
        left = integrator.settle(pieces)
    count = comm.allreduce(np.unique(left.owner).size)
    with together(comm):
        integrator.refine(left, count)
    moments[rough] = corrected
    return moments


class _PatchIntegrand:
    """A field on pieces of some cells of a patch, as `SimplexIntegrator` asks for it."""

    def __init__(self, element: Any, patch: Patch, cells: Array, field: Field) -> None:
        self.element, self.patch, self.cells, self.field = element, patch, cells, field
        self.name = field.name

    def values(self, pieces: Pieces, points: Array) -> Array:
        return self.field.evaluate(self._physical(pieces, points), self.cells[pieces.owner])

    def moments(self, pieces: Pieces, points: Array, weighted: Array) -> Array:
        cells = self.cells[pieces.owner]
        if self.patch.geometry.is_affine and self.element.degree == 1:
            sizes = self.patch.sizes(cells, pieces.corners) * pieces.share[:, None]
            return np.einsum("nv,nvb->nb", weighted @ points * sizes, barycentric(pieces.corners))
        reference = points @ pieces.corners
        weighted = weighted * self.patch.sizes(cells, reference) * pieces.share[:, None]
        return np.einsum("np,npb->nb", weighted, tabulate(self.element, reference))

    def describe(self, pieces: Pieces, point: Array) -> str:
        return describe_point(self._physical(pieces[:1], point[None])[:, 0, 0])

    def _physical(self, pieces: Pieces, points: Array) -> Array:
        cells, geometry = self.cells[pieces.owner], self.patch.geometry
        if not geometry.is_affine:
            return geometry.push(cells, points @ pieces.corners)
        # A weighted mean of the corners keeps all digits of a small distance from the plane x = 0.
        corners = geometry.push(cells, pieces.corners)
        return (corners.reshape(-1, points.shape[1]) @ points.T).reshape(3, len(pieces), len(points))
