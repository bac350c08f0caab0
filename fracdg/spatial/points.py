"""Finding points in a distributed mesh, and evaluating finite element functions there."""

from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.geometry import bb_tree, compute_collisions_points
from scipy import sparse

from fracdg.spatial.geometry import Geometry, tabulate, tabulate_gradients
from fracdg.support.arrays import Array

INSIDE = 1e-8
"""How far outside a cell, relative to its size, rounding may put a point."""

NEARBY = 0.5
"""How far outside a cell, relative to its size, another mesh of the same curved domain may reach."""

_CHUNK = 2**15  # points in one search, so that the lists of candidate cells stay small
# A curved cell may bulge out of the bounding box of its nodes, by up to this fraction of its size.
_BULGE = 0.25
# No other cell can be notably nearer to a point than one at this relative distance, so its search ends.
_ROUNDING = 1e-12


def check_same_ranks(name: str, geometry: Geometry, other: Geometry) -> None:
    """Refuse two meshes that do not live on the same ranks, in the same order."""
    if MPI.Comm.Compare(geometry.mesh.comm, other.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise ValueError(f"{name} lives on a mesh with another MPI communicator")


def node_coordinates(space: fem.FunctionSpace, geometry: Geometry, dofs: Array) -> tuple[Array, Array]:
    """The points (3, n, 1) of some local unknowns, and a cell for each."""
    dofmap = space.dofmap.list
    index_map = space.dofmap.index_map
    # For each unknown, one of its positions in the flattened dofmap.
    place = np.zeros(index_map.size_local + index_map.num_ghosts, int)
    place[dofmap.ravel()] = np.arange(dofmap.size)
    cells, corner = np.divmod(place[dofs], dofmap.shape[1])
    return geometry.push(cells, space.element.basix_element.points[corner, None]), cells.astype(np.int32)


def basis_matrix(space: fem.FunctionSpace, cells: Array, values: Array) -> sparse.csr_array:
    """Scatter the values (n, rows, basis functions) of the basis in n cells into a matrix (n rows, local unknowns)."""
    columns = np.broadcast_to(space.dofmap.list[cells][:, None], values.shape)
    index_map = space.dofmap.index_map
    row_length = values.shape[2]
    shape = (values.size // row_length, index_map.size_local + index_map.num_ghosts)
    row_starts = np.arange(0, values.size + 1, row_length)
    return sparse.csr_array((values.flatten(), columns.flatten(), row_starts), shape)


def sampling_matrix(
    space: fem.FunctionSpace, geometry: Geometry, cells: Array, points: Array, gradients: bool
) -> sparse.csr_array:
    """The matrix from the local unknowns to the values at the reference points of each cell.

    With `gradients`, the row of each value is followed by those of the components of the gradient.
    """
    element = space.element.basix_element
    count = points.shape[-2]
    values = np.broadcast_to(tabulate(element, points), (len(cells), count, element.dim))[:, :, None]
    if gradients:
        inverse = geometry.inverse_jacobians(cells, points)[..., : geometry.mesh.geometry.dim]
        values = np.concatenate([values, (tabulate_gradients(element, points) @ inverse).swapaxes(2, 3)], axis=2)
    return basis_matrix(space, cells, values.reshape(len(cells), count * values.shape[2], element.dim))


class Locator:
    """Finds points in this rank's cells, up to `slack` cell sizes outside them. Collective.

    DOLFINx's own tests for this have absolute tolerances, and claim points outside the mesh.
    """

    def __init__(self, geometry: Geometry, slack: float = INSIDE) -> None:
        self.geometry = geometry
        self.slack = slack
        nodes = geometry.nodes(geometry.owned_cells)
        size = np.ptp(nodes, axis=2).max(initial=0)
        bulge = _BULGE * size if geometry.element.degree > 1 else 0
        # The tree with tight boxes finds most points. The wider one is built only if some are left.
        paddings = sorted({bulge + INSIDE * size, bulge + slack * size})
        self._trees: dict[float, Any] = dict.fromkeys(paddings)
        low = nodes.min((1, 2), initial=np.inf) - paddings[-1]
        high = nodes.max((1, 2), initial=-np.inf) + paddings[-1]
        self.boxes = geometry.mesh.comm.allgather((low, high))
        """The bounding box of each rank's cells."""

    def search(self, x: Array) -> tuple[Array, Array, Array]:
        """For points (n, 3): the nearest cell, the reference point in it, and the distance from it."""
        geometry = self.geometry
        cells = np.zeros(len(x), np.int32)
        distances = np.full(len(x), np.inf)
        points = np.zeros((len(x), geometry.dimension))
        for padding in self._trees:
            todo = np.flatnonzero(distances > INSIDE)
            for start in range(0, todo.size, _CHUNK):
                chunk = todo[start : start + _CHUNK]
                hits = compute_collisions_points(self._tree(padding), x[chunk])
                counts = np.diff(hits.offsets)
                # One candidate at a time, since most points are soon found.
                for turn in range(counts.max()):
                    active = np.flatnonzero((counts > turn) & (distances[chunk] > _ROUNDING))
                    which = chunk[active]
                    candidates = hits.array[hits.offsets[active] + turn]
                    reference, outside = geometry.pull(candidates, x[which])
                    closer = outside < distances[which]
                    which = which[closer]
                    cells[which] = candidates[closer]
                    points[which] = reference[closer]
                    distances[which] = outside[closer]
        return cells, points, distances

    def _tree(self, padding: float) -> Any:
        if self._trees[padding] is None:
            geometry = self.geometry
            cells = geometry.owned_cells
            self._trees[padding] = bb_tree(geometry.mesh, geometry.dimension, entities=cells, padding=padding)
        return self._trees[padding]


class Located:
    """Points (n, 3) that each rank asks for, found on the ranks that own their cells. Collective.

    Attributes:
        missing: the indices of those of this rank's points that lie in no cell.
        cells: the cells (m,) of the points that were found on this rank, whichever rank asked for them.
        points: their reference coordinates (m, 1, dimension).
    """

    def __init__(self, locator: Locator, x: Array) -> None:
        self.geometry = locator.geometry
        self._comm = locator.geometry.mesh.comm
        # Every rank whose bounding box holds a point searches for it.
        asked = [np.flatnonzero(((x >= low) & (x <= high)).all(axis=1)) for low, high in locator.boxes]
        found = [locator.search(points) for points in self._comm.alltoall([x[which] for which in asked])]

        # The rank with the nearest cell keeps the point, and the others drop it.
        nearest = np.full(len(x), np.nextafter(locator.slack, 1))
        owner = np.full(len(x), -1)
        for rank, distances in enumerate(self._comm.alltoall([distances for _, _, distances in found])):
            closer = distances < nearest[asked[rank]]
            nearest[asked[rank][closer]] = distances[closer]
            owner[asked[rank][closer]] = rank
        chosen = self._comm.alltoall([owner[which] == rank for rank, which in enumerate(asked)])
        kept = [(cells[mask], points[mask]) for (cells, points, _), mask in zip(found, chosen, strict=True)]
        self.missing = np.flatnonzero(owner < 0)
        self.cells = np.concatenate([cells for cells, _ in kept])
        self.points = np.concatenate([points for _, points in kept])[:, None]
        self._sent = np.array([mask.sum() for mask in chosen])
        self._received = np.bincount(owner[owner >= 0], minlength=self._comm.size)
        self._order = np.argsort(owner, kind="stable")[self.missing.size :]
        self._count = len(x)

    def matrix(self, space: fem.FunctionSpace) -> sparse.csr_array:
        """`sampling_matrix` for the points that lie in this rank's cells."""
        return sampling_matrix(space, self.geometry, self.cells, self.points, False)

    def send_back(self, values: Array) -> Array:
        """From values (points found here, k) to values (points asked for here, k). Collective."""
        if self._comm.size == 1 and not self.missing.size:
            return values
        components = values.shape[1]
        received = np.empty((self._order.size, components))
        result = np.zeros((self._count, components))
        self._comm.Alltoallv(
            [np.ascontiguousarray(values), self._sent * components, MPI.DOUBLE],
            [received, self._received * components, MPI.DOUBLE],
        )
        result[self._order] = received
        return result


def locate_shared(locator: Locator, points: Array, name: str) -> Located:
    """Locate points (n, up to 3) that all ranks know, on behalf of rank 0. All must lie in the mesh. Collective."""
    comm = locator.geometry.mesh.comm
    x = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    located = Located(locator, x if comm.rank == 0 else x[:0])
    missing = comm.bcast(located.missing)
    if missing.size:
        message = f"{name} has the point {points[missing[0]].tolist()}, which lies outside the mesh"
        if locator.geometry.dimension > 1:
            message += ". Straight cells cut inside a curved boundary, so a point on that may have to move inwards"
        raise ValueError(message)
    return located
