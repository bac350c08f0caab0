"""Adaptive integrals over the cells or facets of a mesh in 2D and 3D.

One cheap rule is applied to all cells. Those whose samples look rough go to `SimplexIntegrator`. A cell is irregular
if none of its rules integrates it whole, mostly because an interface (a jump or a singular surface) crosses it. The
irregular cells are cut and subdivided, in passes whose tolerance tightens until the estimated error is small beside
the integral of |f| over the whole domain.
"""

import math
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, la

from fracdg.quadrature.accuracy import Accuracy
from fracdg.quadrature.pieces import Pieces
from fracdg.quadrature.probing import FEWEST_PROBES, hidden_jumps
from fracdg.quadrature.rules import barycentric, checked_rule
from fracdg.quadrature.simplex import ROUGHNESS, SimplexIntegrator, piece_budget
from fracdg.spatial.fields import Field, require_function
from fracdg.spatial.geometry import describe_point, tabulate
from fracdg.spatial.patch import Patch
from fracdg.support.arrays import Array
from fracdg.support.parallel import together, total

# On a coarser mesh a feature can hide between the samples, so the cells are divided until there are so many pieces.
_FEWEST_CELLS = 16
# The error that is allowed in a load, as a fraction of the integral of |f|.
_TOLERANCE = 1e-4
# Error estimates are rough, so a further pass asks for an error that is smaller than the tolerance by this factor.
_SAFETY = 4
# With this many probes along an edge, a corner that slips between them has 1e-5 of a cell's area.
_MOST_PROBES = 256
# A feature that is small beside its cell is integrated again, with a tolerance that is at most this much tighter. A
# few such passes reach the smallest one that the first samples can see.
_MOST_TIGHTENING = 1e-3
_MOST_PASSES = 5
# The error over the root of the sum of squares of the indicators, as squares, discs and balls show it; for a curved
# interface by dimension. A flat interface crosses many pieces alike, and their errors add up.
_ERROR_IF_FLAT = 2.0
_ERROR_IF_CURVED = {1: 0.5, 2: 0.5, 3: 0.25}
# Probing ignores polynomials of this degree beyond that of the basis, as the high-order rule of the integrator does.
_PROBE_EXTRA_DEGREE = 3
# A sample that nearly hits a singularity must not set the size of f. Where the roughness exceeds the first of these
# multiples of the mean of |f|, that mean is limited to the second multiple of a typical sample.
_OUTLIER_ROUGHNESS = 0.1
_OUTLIER_LIMIT = 10


@dataclass(frozen=True)
class Roughness:
    """For each unknown, sums over those of its cells that needed more than the first rule. Shapes: (unknowns,)."""

    cells: Array
    """Their number."""
    jumps: Array
    """The sum of jump * volume, where the jump is the distance of the first samples from a polynomial."""
    loads: Array
    """The sum of |int f phi_i|."""


def adaptive_moments(
    space: fem.FunctionSpace,
    patches: list[Patch],
    field: Field,
    comm: MPI.Comm,
    accuracy: Accuracy,
    roughness: Roughness | None = None,
) -> list[Array]:
    """For each patch, the integrals (cells, basis functions) of f phi_i. Collective on `comm`.

    The error indicators are added to `accuracy`, and this rank's rough cells to `roughness`.
    """
    parts = [_PatchMoments(space.element.basix_element, patch, field, comm) for patch in patches]
    if any(part.irregular_count for part in parts):
        _refine_irregular_cells(space, parts, comm)
        for part in parts:
            part.report(accuracy)
    accuracy.l1_norm += sum(part.l1_norm() for part in parts)
    if roughness is not None:
        for part in parts:
            part.add_rough_cells(space.dofmap.list, roughness)
    return [part.moments for part in parts]


def _refine_irregular_cells(space: fem.FunctionSpace, parts: list["_PatchMoments"], comm: MPI.Comm) -> None:
    """Integrate the irregular cells, with tolerances that tighten until they suit the integral of |f|. Collective."""
    tightening = 1.0
    l1_norm = float(total(comm, sum(part.l1_norm() for part in parts)))
    for _ in range(_MOST_PASSES):
        probes = _probe_count(parts, l1_norm, comm)
        if probes:
            _follow_interfaces(space, parts, probes, comm)
        earlier = [part.moments.copy() for part in parts] if tightening < 1 else []
        for part in parts:
            part.refine(tightening, probes)
        change = sum(np.abs(part.moments - moments).sum() for part, moments in zip(parts, earlier, strict=False))
        variances = np.sum([part.variances(tightening < 1) for part in parts], axis=0)
        local = np.array([change, sum(part.l1_norm() for part in parts), *variances])
        change, l1_norm, reducible, irreducible = total(comm, local)
        if earlier and change < _TOLERANCE / _SAFETY * l1_norm:
            # This pass has only confirmed the one before, whose result is kept.
            for part, moments in zip(parts, earlier, strict=True):
                part.moments = moments
            return
        if math.sqrt(reducible) <= _TOLERANCE * l1_norm or reducible < irreducible:
            return
        tightening *= max(_TOLERANCE * l1_norm / math.sqrt(reducible) / _SAFETY, _MOST_TIGHTENING)


def _probe_count(parts: list["_PatchMoments"], l1_norm: float, comm: MPI.Comm) -> int:
    """The number of samples across a cell with which to look for jumps, or 0 for none. Collective.

    A corner that slips between n probes costs about jump * volume / n^2. If that happens in every irregular cell, the
    sum must stay below half the tolerance.
    """
    jumps_times_volumes = float(total(comm, sum(part.jumps_times_volumes() for part in parts)))
    budget = piece_budget(sum(part.irregular_count for part in parts))
    # Probing must cost no more than the subdivision that it guides. It samples edges in 2D, and faces in 3D.
    within_budget = budget / 4 if parts[0].patch.dimension < 3 else math.sqrt(budget) / 2
    needed = math.sqrt(2 * jumps_times_volumes / (_TOLERANCE * l1_norm)) if l1_norm else math.inf
    count = int(min(_MOST_PROBES, within_budget, needed))
    return count if count >= FEWEST_PROBES else 0


def _follow_interfaces(space: fem.FunctionSpace, parts: list["_PatchMoments"], probes: int, comm: MPI.Comm) -> None:
    """Probe the neighbours of irregular cells, and theirs in turn for as long as that finds more. Collective.

    Two cells are neighbours if they share an unknown, so a ghost update carries the search from rank to rank.
    """
    index_map = space.dofmap.index_map
    shared = la.vector(index_map) if comm.size > 1 else None
    marks = np.zeros(index_map.size_local + index_map.num_ghosts) if shared is None else shared.array
    dofs = [space.dofmap.list.take(part.patch.cells, axis=0) for part in parts]
    unvisited = [~part.is_irregular for part in parts]
    while True:
        for part, table in zip(parts, dofs, strict=True):
            marks[table[part.is_irregular]] = 1
        if shared is not None:
            shared.scatter_reverse(la.InsertMode.add)
            shared.scatter_forward()
        is_marked = marks > 0
        marks[:] = 0
        found = 0
        for part, table, is_new in zip(parts, dofs, unvisited, strict=True):
            neighbours = np.unique(np.flatnonzero(is_marked[table]) // table.shape[1])
            found += part.probe(neighbours[is_new[neighbours]], probes)
            is_new[neighbours] = False
        if not found:
            return


class _PatchMoments:
    """The integrals of f phi_i over the cells of one patch. Collective.

    Attributes:
        moments: the integrals (cells, basis functions). Those of irregular cells are provisional until `refine`.
        is_irregular: the cells (cells,) that no single rule integrates.
        irregular_count: their number on all ranks.
    """

    def __init__(self, element: Any, patch: Patch, field: Field, comm: MPI.Comm) -> None:
        self.patch = patch
        self._element = element
        self._field = field
        self._comm = comm
        with together(comm):
            self.moments, self._roughness, magnitude, self._volumes = _first_rule(element, patch, field)
        l1_norm, volume = total(comm, np.array([magnitude @ self._volumes, self._volumes.sum()]))
        # Errors are measured against the mean of |f| on the cell or on the whole patch, whichever is larger.
        self._scale = np.maximum(magnitude, l1_norm / volume if volume else 0)

        cell_count = patch.geometry.mesh.topology.index_map(patch.geometry.dimension).size_global
        self._divisions = max(0, math.ceil(math.log2(_FEWEST_CELLS / cell_count) / patch.geometry.dimension))
        self._is_rough = ~(self._roughness <= ROUGHNESS * self._scale) | (self._divisions > 0)
        if not l1_norm > 0:
            # Only samples at vertices, if any, have seen the data.
            self._scale[:] = total(comm, np.nan_to_num(self._roughness, posinf=0).max(initial=0), MPI.MAX)
        self.is_irregular = np.zeros(len(patch.cells), bool)
        self.irregular_count = 0
        self._cancelled = 0.0  # what changes of sign inside the cells hide from the moments
        self._integrate_whole(np.flatnonzero(self._is_rough), 0)
        # Until they are refined, irregular cells keep the first rule's moments, unless it has hit a singularity.
        self.moments[self.is_irregular] = np.nan_to_num(self.moments[self.is_irregular], posinf=0, neginf=0)

    def probe(self, members: Array, probes: int) -> int:
        """Look for jumps in these cells. Returns how many have proved irregular on all ranks. Collective."""
        pieces = self.patch.pieces(np.arange(members.size))
        with together(self._comm):
            jumps = hidden_jumps(self._integrand(members), pieces, probes, self._element.degree + _PROBE_EXTRA_DEGREE)
        owners = members[pieces.owner]
        return self._integrate_whole(np.unique(owners[jumps > ROUGHNESS * self._scale[owners]]), probes)

    def refine(self, tightening: float, probes: int) -> None:
        """Integrate the irregular cells, with the tolerances multiplied by `tightening`. Collective."""
        self._irregular = np.flatnonzero(self.is_irregular)
        self._integrator = self._new_integrator(self._irregular, tightening, probes)
        with together(self._comm):
            left = self._integrator.integrate_whole(self._pieces(self._irregular))
            self._integrator.refine(left, piece_budget(self.irregular_count), cuts_deeply=tightening < 1)
        self.moments[self._irregular] = self._integrator.result
        cancelled = self._integrator.l1_norms - np.abs(self._integrator.result).sum(1)
        self._cancelled = float(np.maximum(cancelled, 0).sum())

    def l1_norm(self) -> float:
        """This rank's share of the integral of |f|, as far as the moments show it."""
        return float(np.abs(self.moments).sum()) + self._cancelled

    def jumps_times_volumes(self) -> float:
        """The sum of jump * volume over the irregular cells, with the roughness as the height of the jump."""
        return float(np.nan_to_num(self._roughness[self.is_irregular], posinf=0) @ self._volumes[self.is_irregular])

    def variances(self, has_cut_deeply: bool) -> tuple[float, float]:
        """The square of the likely error in the cells that another pass can improve, and in the others."""
        is_flat = self._integrator.has_flat_interface
        variances = self._squares() * np.where(is_flat, _ERROR_IF_FLAT, _ERROR_IF_CURVED[self.patch.dimension]) ** 2
        can_improve = ~self._integrator.is_over_budget | (is_flat & (not has_cut_deeply))
        return float(variances[can_improve].sum()), float(variances[~can_improve].sum())

    def report(self, accuracy: Accuracy) -> None:
        """Add what `refine` has left unresolved."""
        sums = self._integrator.error_sums * self._volumes[self._irregular]
        accuracy.add(self._squares(), sums, self._integrator.is_rough_throughout)
        if sums.max(initial=0) > accuracy.worst[0]:
            corners = self.patch.dimension + 1
            place = self._integrator.f.describe(self.patch.pieces(sums.argmax()[None]), np.full(corners, 1 / corners))
            accuracy.worst = (float(sums.max()), f"the quadrature of {self._field.name} has not converged near {place}")

    def add_rough_cells(self, dofmap: Array, roughness: Roughness) -> None:
        """Add the cells that needed more than the first rule. `dofmap` has the unknowns of each cell of the mesh."""
        rough = np.flatnonzero(self._is_rough | self.is_irregular)
        dofs = dofmap[self.patch.cells[rough]]
        jumps = np.nan_to_num(self._roughness[rough], posinf=0) * self._volumes[rough]
        # Only on flat arrays is this fast.
        np.add.at(roughness.cells, dofs.ravel(), roughness.cells.dtype.type(1))
        np.add.at(roughness.jumps, dofs.ravel(), np.repeat(jumps, dofs.shape[1]))
        np.add.at(roughness.loads, dofs.ravel(), np.abs(self.moments[rough]).ravel())

    def _squares(self) -> Array:
        """For each irregular cell, the sum of the squares of its error indicators, in the units of the load."""
        return self._integrator.error_squares * self._volumes[self._irregular] ** 2

    def _integrate_whole(self, members: Array, probes: int) -> int:
        """Integrate these cells whole, or mark them as irregular. Return how many all ranks marked. Collective."""
        integrator = self._new_integrator(members, 1.0, probes)
        is_left = np.zeros(members.size, bool)
        with together(self._comm):
            is_left[integrator.integrate_whole(self._pieces(members)).owner] = True
            require_function(self._field, self.patch, self.patch.cells[members[is_left]])
        self.moments[members[~is_left]] = integrator.result[~is_left]
        self.is_irregular[members[is_left]] = True
        count = self._comm.allreduce(int(is_left.sum()))
        self.irregular_count += count
        return count

    def _new_integrator(self, members: Array, tightening: float, probes: int) -> SimplexIntegrator:
        result = np.zeros((members.size, self._element.dim))
        scale = tightening * self._scale[members]
        return SimplexIntegrator(self._integrand(members), result, scale, self._element.degree, probes)

    def _integrand(self, members: Array) -> "_PatchIntegrand":
        return _PatchIntegrand(self._element, self.patch, self.patch.cells[members], self._field)

    def _pieces(self, members: Array) -> Pieces:
        pieces = self.patch.pieces(np.arange(members.size))
        for _ in range(self._divisions):
            pieces = pieces.subdivided()
        return pieces


def _first_rule(element: Any, patch: Patch, field: Field) -> tuple[Array, Array, Array, Array]:
    """For each cell the moments, the distance of the samples from a polynomial, the mean of |f|, and the volume."""
    rule = checked_rule(patch.shape, 2 * element.degree + 2)
    points = patch.embed(rule.points)
    basis = rule.weights[:, None] * tabulate(element, points)
    moments = np.empty((len(patch.cells), element.dim))
    roughness, magnitude, volume = np.empty((3, len(patch.cells)))
    for chunk in patch.chunks(len(points)):
        cells = patch.cells[chunk]
        values = field.evaluate(patch.geometry.push(cells, points), cells)
        sizes = patch.sizes(cells, points)
        with np.errstate(invalid="ignore", over="ignore"):
            roughness[chunk] = rule.roughness(values)
            magnitude[chunk] = np.abs(values) @ rule.weights
            moments[chunk] = values @ basis * sizes if sizes.shape[1] == 1 else (values * sizes) @ basis
        outliers = np.flatnonzero(~(roughness[chunk] <= _OUTLIER_ROUGHNESS * np.nan_to_num(magnitude[chunk])))
        # A third of the samples lie below the typical one.
        typical = np.sort(np.abs(values[outliers]), axis=1)[:, len(points) // 3]
        limit = np.where(typical > 0, _OUTLIER_LIMIT * typical, np.inf)
        magnitude[chunk][outliers] = np.fmin(magnitude[chunk][outliers], limit)
        volume[chunk] = sizes[:, 0]
    magnitude[~np.isfinite(magnitude)] = 0
    return moments, roughness, magnitude, volume


class _PatchIntegrand:
    """A field on pieces of some cells of a patch, as `SimplexIntegrator` asks for it."""

    def __init__(self, element: Any, patch: Patch, cells: Array, field: Field) -> None:
        self.element = element
        self.patch = patch
        self.cells = cells
        self.field = field
        self.name = field.name

    def values(self, pieces: Pieces, points: Array) -> Array:
        return self.field.evaluate(self._physical(pieces, points), self.cells[pieces.owner])

    def moments(self, pieces: Pieces, points: Array, weighted: Array) -> Array:
        cells = self.cells[pieces.owner]
        if self.patch.geometry.is_affine and self.element.degree == 1:
            # A linear basis function is given by its values at the corners, so it need not be tabulated at the points.
            sizes = self.patch.sizes(cells, pieces.corners) * pieces.fraction[:, None]
            return np.einsum("nv,nvb->nb", weighted @ points * sizes, barycentric(pieces.corners))
        reference = points @ pieces.corners
        weighted = weighted * self.patch.sizes(cells, reference) * pieces.fraction[:, None]
        return np.einsum("np,npb->nb", weighted, tabulate(self.element, reference))

    def describe(self, pieces: Pieces, point: Array) -> str:
        return describe_point(self._physical(pieces[:1], point[None])[:, 0, 0])

    def _physical(self, pieces: Pieces, points: Array) -> Array:
        """The physical coordinates (3, n, p) of barycentric points in each piece."""
        cells = self.cells[pieces.owner]
        geometry = self.patch.geometry
        if not geometry.is_affine:
            return geometry.push(cells, points @ pieces.corners)
        # A weighted mean of the corners keeps all digits of a small distance from the plane x = 0.
        corners = geometry.push(cells, pieces.corners)
        return (corners.reshape(-1, points.shape[1]) @ points.T).reshape(3, len(pieces), len(points))
