"""Where data enters the system: as a load on cells or facets, or as values at boundary nodes."""

from abc import ABC, abstractmethod

from mpi4py import MPI

import basix
import numpy as np

from fracdg.arrays import Array
from fracdg.data import PointMass, SpaceData
from fracdg.parallel import together
from fracdg.spatial.fields import Field, as_field
from fracdg.spatial.integration import local_load
from fracdg.spatial.patch import Patch
from fracdg.spatial.points import Locator, locate_shared
from fracdg.spatial.system import System

_SHARED_POINTS = 2048


class Target(ABC):
    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def local(self, field: Field, comm: MPI.Comm) -> Array:
        """This rank's contribution. Collective on `comm`."""

    @abstractmethod
    def finish(self, local: Array) -> Array:
        """From contributions, along the last axis, to what the system takes. Collective."""

    @abstractmethod
    def points(self) -> tuple[Array, Array]:
        """Points (3, n) that stand for the target: a few that all ranks share, and this rank's own. Collective."""

    def shape(self, name: str, data: SpaceData | Field) -> Array:
        """What data in space amounts to. Collective."""
        system = self.system
        field = data if isinstance(data, Field) else as_field(name, data, system.problem.domain, system.geometry)
        return self.finish(self.local(field, system.comm))

    def _share(self, x: Array, keys: Array) -> Array:
        """The points with the lowest keys on all ranks, in an order that does not depend on the partition."""

        def lowest(*tables: Array) -> Array:
            table = np.concatenate(tables)
            if len(table) > _SHARED_POINTS:
                table = table[np.argpartition(table[:, 0], _SHARED_POINTS)[:_SHARED_POINTS]]
            return table[np.argsort(table[:, 0])]

        return np.ascontiguousarray(self.system.comm.allreduce(lowest(np.column_stack([keys, x.T])), lowest)[:, 1:].T)


def _scramble(numbers: Array, stream: int) -> Array:
    """Reproducible noise in (0, 1) for each integer: the mixing function of SplitMix64."""
    state = (numbers.astype(np.uint64) * np.uint64(16) + np.uint64(stream + 1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return ((state >> np.uint64(12)) + 0.5) / 2**52


class Integrals(Target):
    """Loads over patches, optionally times a `factor`."""

    def __init__(self, system: System, patches: list[Patch], factor: Field | None = None) -> None:
        super().__init__(system)
        self.patches, self.factor = patches, factor

    def local(self, field: Field, comm: MPI.Comm) -> Array:
        return local_load(self.system.space, self.patches, field.times(self.factor) if self.factor else field, comm)

    def finish(self, local: Array) -> Array:
        return self.system.gather(local)

    def shape(self, name: str, data: SpaceData | Field) -> Array:
        if not isinstance(data, PointMass) or self.factor:
            return super().shape(name, data)
        located = locate_shared(Locator(self.system.geometry), data.point[None], name)
        return data.weight * self.finish(located.matrix(self.system.space).toarray().sum(axis=0))

    def points(self) -> tuple[Array, Array]:
        count = self.system.comm.allreduce(sum(len(patch.cells) for patch in self.patches))
        each = -(-_SHARED_POINTS // max(count, 1)) if self.patches[0].dimension else 1
        return self._share(*self._scatter(each, 0)), self._scatter(each, 4)[0]

    def _scatter(self, each: int, stream: int) -> tuple[Array, Array]:
        """`each` random points in every cell or facet, and a random key for each point."""
        points, keys = [], []
        for side, patch in enumerate(self.patches):
            cells = np.repeat(patch.cells, each)
            origin = np.asarray(patch.geometry.mesh.topology.original_cell_index)[patch.cells]
            numbers = ((origin * len(self.patches) + side)[:, None] * each + np.arange(each)).ravel()
            reference = np.array([_scramble(numbers, stream + 1 + axis) for axis in range(patch.dimension)])
            reference = reference.reshape(patch.dimension, numbers.size).T
            if patch.shape in (basix.CellType.triangle, basix.CellType.tetrahedron):
                reference = np.diff(np.sort(reference, axis=1), axis=1, prepend=0)
            points.append(patch.geometry.push(cells, patch.embed(reference)[:, None])[..., 0])
            keys.append(_scramble(numbers, stream))
        return np.hstack(points), np.concatenate(keys)


class Nodes(Target):
    """Values at the nodes of one Dirichlet part."""

    def __init__(self, system: System, part: int) -> None:
        super().__init__(system)
        self._which = np.flatnonzero(system.part_of_fixed == part)
        dofs, dofmap = system.fixed[self._which], system.space.dofmap.list
        place = np.empty(system.local_size, int)
        place[dofmap.ravel()] = np.arange(dofmap.size)
        cells, corner = np.divmod(place[dofs], dofmap.shape[1])
        self._numbers = dofs + system.space.dofmap.index_map.local_range[0]
        self._cells = cells.astype(np.int32)
        self._x = system.geometry.push(self._cells, system.space.element.basix_element.points[corner, None])

    def local(self, field: Field, comm: MPI.Comm) -> Array:
        values = np.zeros(self.system.fixed.size)
        with together(comm):
            values[self._which] = field.finite_values(self._x.copy(), self._cells)[:, 0]
        return values

    def finish(self, local: Array) -> Array:
        return local

    def points(self) -> tuple[Array, Array]:
        x = self._x[..., 0]
        return self._share(x, _scramble(self._numbers, 0)), x
