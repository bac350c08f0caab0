"""The maps from the reference cell to a mesh's cells, on arrays of points."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh

from fracdg.quadrature.rules import SIMPLICES, barycentric
from fracdg.spatial.compat import geometry_dofmap, geometry_element
from fracdg.support.arrays import Array
from fracdg.support.parallel import total

# Newton's method inverts the map of a curved cell. From the centre, it needs only a few steps for a point inside.
_MOST_NEWTON_STEPS = 12
# It converges quadratically, so after a step of this size the error is rounding.
_NEWTON_TOLERANCE = 1e-10
# The iterates stay this close to the reference cell, since the map may fold further out.
_NEWTON_MARGIN = 0.5


def tabulate(element: Any, points: Array) -> Array:
    """A Basix element's basis at points (..., dimension): shape (..., basis functions)."""
    if element.degree == 1 and element.cell_type in SIMPLICES and not element.discontinuous:
        return barycentric(points)
    return _derivatives(element, 0, points)[0].reshape(*points.shape[:-1], element.dim)


def tabulate_gradients(element: Any, points: Array) -> Array:
    """The reference gradients of a Basix element's basis: shape (..., basis functions, dimension)."""
    gradients = _derivatives(element, 1, points)[1:].transpose(1, 2, 0)
    return gradients.reshape(*points.shape[:-1], element.dim, points.shape[-1])


def _derivatives(element: Any, order: int, points: Array) -> Array:
    flat = np.ascontiguousarray(points.reshape(-1, points.shape[-1]))
    if not len(flat):  # Basix 0.9 aborts on no points
        return np.zeros((1 + order * flat.shape[1], 0, element.dim))
    return element.tabulate(order, flat)[..., 0]


def _cross(a: Array, b: Array) -> Array:
    """The cross product along the first axis."""
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def measure(vectors: Array) -> Array:
    """The k-dimensional volume sqrt(det(V^T V)) that the k columns of each V span: from shape (3, ..., k) to (...)."""
    count = vectors.shape[-1]
    if count == 0:
        return np.ones(vectors.shape[1:-1])
    spanned = vectors[..., 0] if count == 1 else _cross(vectors[..., 0], vectors[..., 1])
    if count == 3:
        return np.abs((spanned * vectors[..., 2]).sum(axis=0))
    return np.sqrt((spanned**2).sum(axis=0))


def describe_point(point: Array) -> str:
    """A point as messages show it."""
    return f"x = ({', '.join(f'{coordinate:.6g}' for coordinate in point)})"


def bounding_box(mesh: Mesh) -> Array:
    """The lowest and the highest coordinates of the mesh's nodes: shape (2, 3). Collective."""
    x = mesh.geometry.x
    # The minimum is the negative maximum of -x, so one reduction gives both.
    extremes = total(mesh.comm, np.array([-x.min(0, initial=np.inf), x.max(0, initial=-np.inf)]), MPI.MAX)
    return extremes * [[-1], [1]]


def vertex_points(geometry: "Geometry", space: FunctionSpace, dofs: Array) -> Array:
    """The places (axes, dofs) of unknowns of degree 1. The vertices are the first nodes of a cell."""
    table = space.dofmap.list
    nodes = np.zeros(space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts, int)
    nodes[table] = geometry_dofmap(geometry.mesh)[:, : table.shape[1]]
    return geometry.mesh.geometry.x[nodes[dofs], : geometry.mesh.geometry.dim].T


class Geometry:
    """The maps F_K from the reference cell to the cells K of a mesh, with their Jacobians and inverses.

    The methods take n local cells. Reference points have shape (p, dimension) if all cells share them, and otherwise
    (n, p, dimension). Physical points always have three coordinates.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.element = geometry_element(mesh)
        self.cell_type = self.element.cell_type
        self.dimension = mesh.topology.dim
        self.is_affine = self.cell_type in SIMPLICES and self.element.degree == 1
        self.measure_degree = 0 if self.is_affine else self.dimension * self.element.degree
        """What a quadrature rule needs beyond the degree of the integrand."""
        index_map = mesh.topology.index_map(self.dimension)
        self.owned_cells = np.arange(index_map.size_local, dtype=np.int32)
        self.cell_count = index_map.size_local + index_map.num_ghosts
        self._coordinates = np.ascontiguousarray(mesh.geometry.x.T)
        self._dofmap = geometry_dofmap(mesh)

    def nodes(self, cells: Array) -> Array:
        """The coordinates of the cells' nodes: shape (3, n, nodes of a cell)."""
        return self._coordinates.take(self._dofmap.take(cells, axis=0), axis=1)

    def push(self, cells: Array, points: Array) -> Array:
        """The physical points F_K(points): shape (3, n, p)."""
        basis = tabulate(self.element, points)
        nodes = self.nodes(cells)
        if points.ndim == 2:
            return (nodes.reshape(-1, nodes.shape[2]) @ basis.T).reshape(3, len(cells), len(points))
        return np.ascontiguousarray((basis @ nodes.transpose(1, 2, 0)).transpose(2, 0, 1))

    def jacobians(self, cells: Array, points: Array) -> Array:
        """The Jacobians of F_K at the points: shape (3, n, p, dimension), with p = 1 on an affine mesh."""
        if self.is_affine:
            # NumPy is slow along a short last axis, so in memory the cells come last.
            corners = self._coordinates.take(self._dofmap.take(cells, axis=0).T, axis=1)
            return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)[:, :, None]
        nodes = self.nodes(cells)
        gradients = tabulate_gradients(self.element, points)
        if points.ndim == 2:
            return np.tensordot(nodes, gradients, (2, 1))
        return (nodes.transpose(1, 0, 2)[:, None] @ gradients).transpose(2, 0, 1, 3)

    def pull(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """Reference points (n, dimension) for physical ones (n, 3), and how far outside its cell each lies.

        The distance is relative to the cell, so it means the same at any length scale.
        """
        if self.is_affine and self.dimension == self.mesh.geometry.dim:
            return self._pull_affine(cells, x)
        points = np.tile(basix.geometry(self.cell_type).mean(axis=0), (len(cells), 1, 1))
        for _ in range(_MOST_NEWTON_STEPS):
            inverse = self.inverse_jacobians(cells, points)[:, 0]
            step = np.einsum("nij,nj->ni", inverse, self._residual(cells, points, x))
            points = points + step[:, None]
            if self.is_affine:
                break
            points = np.clip(points, -_NEWTON_MARGIN, 1 + _NEWTON_MARGIN)
            if np.abs(step).max(initial=0) < _NEWTON_TOLERANCE:
                break
        # A point is inside the reference cell if none of these is negative.
        sides = barycentric(points) if self.cell_type in SIMPLICES else np.concatenate([points, 1 - points], axis=2)
        size = np.ptp(self.nodes(cells), axis=2).max(axis=0)
        off_cell = np.linalg.norm(self._residual(cells, points, x), axis=1) / size
        return points[:, 0], np.maximum(-sides[:, 0].min(axis=1), 0) + off_cell

    def _pull_affine(self, cells: Array, x: Array) -> tuple[Array, Array]:
        """`pull` for affine cells that have the dimension of their coordinates, where it is one linear solve."""
        offsets = x.T - self._coordinates.take(self._dofmap[cells, 0], axis=1)
        inverse = self.inverse_jacobians(cells, np.zeros((1, self.dimension)))[:, 0].transpose(1, 2, 0)
        points = (inverse * offsets).sum(axis=1)
        outside = np.maximum(np.maximum(-points.min(axis=0), points.sum(axis=0) - 1), 0)
        off_plane = np.abs(offsets[self.dimension :]).sum(axis=0) * np.abs(inverse).max(axis=(0, 1))
        return points.T, outside + off_plane

    def inverse_jacobians(self, cells: Array, points: Array) -> Array:
        """The inverses of the Jacobians: shape (n, p, dimension, 3). On a curve or a surface, the pseudo-inverses.

        Their rows are the dual basis of the Jacobian's columns, which is found by cross products.
        """
        axes = list(np.moveaxis(self.jacobians(cells, points), 3, 0))
        if self.dimension == 1:
            duals = axes
        elif self.dimension == 2:
            normal = _cross(axes[0], axes[1])
            duals = [_cross(axes[1], normal), _cross(normal, axes[0])]
        else:
            duals = [_cross(axes[1], axes[2]), _cross(axes[2], axes[0]), _cross(axes[0], axes[1])]
        determinant = (duals[0] * axes[0]).sum(axis=0)
        # Outside a curved cell, its map may fold.
        return (np.array(duals) / np.where(determinant == 0, np.inf, determinant)).transpose(2, 3, 0, 1)

    def _residual(self, cells: Array, points: Array, x: Array) -> Array:
        """x - F_K(point), for one point in each cell: shape (n, 3)."""
        return x - self.push(cells, points)[..., 0].T
