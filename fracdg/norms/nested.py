"""The short way for factored solutions whose spaces are nested: no quadrature, only the finer one's matrices."""

import numpy as np
from dolfinx import fem

from fracdg.arrays import Array
from fracdg.norms.operands import Computed
from fracdg.norms.sampling import Samples
from fracdg.parallel import total
from fracdg.problem import Problem, boundary_parts
from fracdg.spatial.assembly import mass_matrix, stiffness_matrix
from fracdg.spatial.points import node_coordinates

_TRIAL_CELLS = 4096


class Embedding:
    """Interpolation from the space of `coarse` into that of `fine`. Collective."""

    def __init__(self, coarse: Computed, fine: Computed) -> None:
        self._coarse, self._fine = coarse, fine
        self._is_identity = coarse.geometry.mesh is fine.geometry.mesh and (
            coarse.function_space.ufl_element() == fine.function_space.ufl_element()
        )
        if not self._is_identity:
            x, _ = node_coordinates(fine.function_space, fine.geometry, np.arange(fine.trajectory.initial.size))
            self._located = coarse.locate(x[..., 0])
            self._matrix = self._located.matrix(coarse.function_space)

    def __call__(self, vectors: Array) -> Array:
        """From (m, local unknowns) to (local unknowns, m)."""
        return vectors.T if self._is_identity else self._located.send_back(self._matrix @ vectors.T)

    def is_exact(self) -> bool:
        """Whether a random function keeps its values in cells all over the mesh."""
        if self._is_identity:
            return True
        geometry, function = self._fine.geometry, fem.Function(self._coarse.function_space)
        function.x.array[:] = np.random.default_rng(0).random(function.x.array.size)
        function.x.scatter_forward()
        cells = np.random.default_rng(0).permutation(geometry.owned_cells)[:_TRIAL_CELLS]
        samples = Samples(
            geometry, cells, np.array([[0.31, 0.23, 0.17][: geometry.dimension]]), np.ones((len(cells), 1, 1))
        )
        vectors = function.x.array[None]
        pairs = ((self._coarse, vectors), (self._fine, self(vectors).T))
        before, after = (side.sample(samples, values) for side, values in pairs)
        return bool(total(geometry.mesh.comm, np.abs(before - after).sum()) < 1e-7)


def norm_rows(problem: Problem, fine: Computed, vectors: Array, energy: bool) -> Array:
    """Rows R such that, summed over the ranks, |R c|^2 is the squared norm of `vectors` (local, m) times c."""
    space = fine.function_space
    matrix = (
        stiffness_matrix(problem, space, fine.geometry, boundary_parts(problem))
        if energy
        else mass_matrix(space, fine.geometry)
    )
    # The vectors may be all but dependent, and a Gram matrix of their own would lose half the digits.
    orthonormal, triangle = np.linalg.qr(vectors)
    gram = orthonormal.T @ (matrix.to_scipy(ghosted=True)[:, : len(vectors)] @ orthonormal)
    squares, directions = np.linalg.eigh(gram)
    return (np.sqrt(np.maximum(squares, 0)) * directions).T @ triangle
