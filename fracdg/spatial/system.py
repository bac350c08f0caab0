"""The semi-discrete system: distributed mass and stiffness matrices on the unknowns that are not prescribed."""

from contextlib import ExitStack
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la
from scipy import sparse

from fracdg.arrays import Array
from fracdg.boundary import Dirichlet, Robin
from fracdg.data import is_zero
from fracdg.parallel import together, total
from fracdg.problem import Problem, boundary_parts
from fracdg.spatial.assembly import mass_matrix, stiffness_matrix
from fracdg.spatial.geometry import Geometry


class Matrix:
    """A PETSc matrix that acts on the last axis of arrays. Collective."""

    def __init__(self, mat: PETSc.Mat, cleanup: ExitStack) -> None:
        self.mat = mat
        self._argument, self._result = mat.createVecs()
        for owned in (mat, self._argument, self._result):
            cleanup.callback(owned.destroy)
        mat.getDiagonal(self._result)
        self.diagonal: Array = self._result.array_r.copy()

    def __call__(self, vectors: Array) -> Array:
        vectors, products = np.require(vectors, float, ["C", "W"]), np.empty(vectors.shape)
        for index in np.ndindex(vectors.shape[:-1]):
            self._argument.placeArray(vectors[index])
            self._result.placeArray(products[index])
            self.mat.mult(self._argument, self._result)
            self._argument.resetArray()
            self._result.resetArray()
        return products


class System:
    """Collective. PETSc objects live until `cleanup` closes.

    A vector holds the `width` free unknowns that this rank owns. Boundary values hold its `fixed` ones.
    """

    def __init__(self, problem: Problem, cleanup: ExitStack) -> None:
        self.problem, self.cleanup, self.comm = problem, cleanup, problem.mesh.comm
        self.space = fem.functionspace(problem.mesh, ("Lagrange", problem.space_degree))
        self.geometry = Geometry(problem.mesh)
        self.parts = boundary_parts(problem)
        self._local = la.vector(self.space.dofmap.index_map)

        part_of = self._dirichlet_parts()
        self.free, self.fixed = np.flatnonzero(part_of < 0), np.flatnonzero(part_of >= 0)
        self.part_of_fixed = part_of[self.fixed]
        self.width, self.local_size = self.free.size, self._local.array.size
        self.size: int = self.comm.allreduce(self.width)
        self._assemble()
        self._estimate_spectrum()

        leaks = any(isinstance(part, Robin) and not is_zero(part.coefficient) for _, part, _ in self.parts)
        self.is_closed = is_zero(problem.absorption) and not leaks and not self.comm.allreduce(self.fixed.size)
        """Whether constants are in the null space of the stiffness matrix, so that the integral is conserved."""
        if self.is_closed:
            volumes = self.mass(np.ones(self.width))
            self.volume = float(total(self.comm, volumes.sum()))
            self.mean_weights = volumes / self.volume

    def _dirichlet_parts(self) -> Array:
        """For each owned unknown the last Dirichlet part that touches it, or -1."""
        part_of = np.full(self.local_count, -1)
        for index, (_, condition, facets) in enumerate(self.parts):
            if isinstance(condition, Dirichlet):
                self._local.array[:] = 0
                dofs = fem.locate_dofs_topological(self.space, self.geometry.dimension - 1, facets, remote=False)
                self._local.array[dofs] = 1
                self._local.scatter_reverse(la.InsertMode.add)
                part_of[self._local.array[: part_of.size] > 0] = index
        return part_of

    @property
    def local_count(self) -> int:
        """The unknowns that this rank owns, free or not."""
        return self.space.dofmap.index_map.size_local

    def _assemble(self) -> None:
        mass = mass_matrix(self.space, self.geometry)
        self._columns = la.vector(mass.index_map(1))
        self._columns.array[:] = -1
        self._columns.array[self.free] = (self.comm.exscan(self.width) or 0) + np.arange(self.width)
        self._columns.scatter_forward()
        counts = np.diff(mass.indptr[: self.local_count + 1])
        stop = int(counts.sum())
        columns = self._columns.array.astype(PETSc.IntType)[mass.indices[:stop]]
        in_free_row = np.repeat(self._columns.array[: self.local_count] >= 0, counts)
        inner, outer = np.flatnonzero(in_free_row & (columns >= 0)), np.flatnonzero(in_free_row & (columns < 0))
        starts = np.append(mass.indptr[self.free], stop)
        pattern = np.searchsorted(inner, starts).astype(PETSc.IntType), columns[inner]
        outer_pattern = mass.indices[outer], np.searchsorted(outer, starts)

        def split(matrix: Any) -> tuple[Matrix, sparse.csr_array]:
            matrix.scatter_reverse()
            sizes = ((self.width, self.size),) * 2
            mat = PETSc.Mat().createAIJ(sizes, csr=(*pattern, matrix.data[inner]), comm=self.comm)
            mat.setOption(PETSc.Mat.Option.USE_INODES, False)  # they rule out over-relaxation
            coupling = sparse.csr_array((matrix.data[outer], *outer_pattern), (self.width, self._columns.array.size))
            return Matrix(mat, self.cleanup), coupling

        self.mass, self._mass_coupling = split(mass)
        mass.set_value(0.0)  # its pattern is costly, and serves again
        stiffness = stiffness_matrix(self.problem, self.space, self.geometry, self.parts, out=mass)
        self.stiffness, self._stiffness_coupling = split(stiffness)

    def _estimate_spectrum(self) -> None:
        """Rough figures for the eigenvalues of K phi = lambda M phi, which only guide choices."""
        mass, stiffness = self.mass.diagonal, self.stiffness.diagonal
        with together(self.comm):
            if not (np.isfinite(stiffness).all() and (mass > 0).all()):
                raise ValueError("domain has a degenerate cell, or diffusivity overflows on it")
        self.mean_mass, self.mean_stiffness = total(self.comm, np.array([mass.sum(), stiffness.sum()])) / max(
            self.size, 1
        )
        typical = self.mean_stiffness / self.mean_mass if self.size else 1.0
        self.lowest = 2.5 * typical * max(self.size, 1) ** (-2 / self.geometry.dimension)
        self.typical = typical
        self.highest = 4 * float(total(self.comm, (stiffness / mass).max(initial=typical), MPI.MAX))

    def couple(self, boundary_values: Array) -> tuple[Array, Array]:
        """What the mass and the stiffness matrix make of boundary values (m, fixed): two arrays (m, width)."""
        by_mass, by_stiffness = np.empty((2, len(boundary_values), self.width))
        for index, values in enumerate(boundary_values):
            self._columns.array[self.fixed] = values
            self._columns.scatter_forward()
            by_mass[index] = self._mass_coupling @ self._columns.array
            by_stiffness[index] = self._stiffness_coupling @ self._columns.array
        return by_mass, by_stiffness

    def outflow(self, vectors: Array) -> Array:
        """K times the vectors. In a closed system it sums to zero, however large K is."""
        if not self.is_closed:
            return self.stiffness(vectors)
        products = self.stiffness(vectors)
        return products - total(self.comm, products.sum(axis=-1, keepdims=True)) * self.mean_weights

    def conserve(self, vectors: Array, loads: Array) -> None:
        """In a closed system, shift each vector so that its integral is exactly the sum of its load."""
        if self.is_closed:
            vectors += total(self.comm, loads.sum(axis=-1) / self.volume - vectors @ self.mean_weights)[..., None]

    def norms(self, vectors: Array) -> Array:
        """L2 norms, over the last axis."""
        return np.sqrt(np.maximum(total(self.comm, (vectors * self.mass(vectors)).sum(axis=-1)), 0))

    def dual_norms(self, loads: Array) -> Array:
        """Roughly the L2 norms of the functions that have these loads (m, width), safe from overflow."""
        scaled = loads / np.sqrt(self.mass.diagonal)
        largest = total(self.comm, np.abs(scaled).max(axis=1, initial=0), MPI.MAX)
        scaled /= np.where(largest > 0, largest, 1)[:, None]
        return largest * np.sqrt(total(self.comm, (scaled**2).sum(axis=1)))

    def gather(self, local: Array) -> Array:
        """From a rank's contributions (..., owned and ghost unknowns) to summed vectors (..., width)."""
        vectors = np.empty((*local.shape[:-1], self.width))
        for index in np.ndindex(local.shape[:-1]):
            self._local.array[:] = local[index]
            self._local.scatter_reverse(la.InsertMode.add)
            vectors[index] = self._local.array[self.free]
        return vectors

    def spread(self, vectors: Array, boundary_values: Array | None = None, out: Array | None = None) -> Array:
        """From vectors (..., width) and boundary values to the values of all owned and ghost unknowns."""
        local = np.empty((*vectors.shape[:-1], self.local_size)) if out is None else out
        values = self._local.array
        for index in np.ndindex(vectors.shape[:-1]):
            values[self.free] = vectors[index]
            values[self.fixed] = 0 if boundary_values is None else boundary_values[index]
            self._local.scatter_forward()
            local[index] = values
        return local
