"""A mesh with named or numbered groups of cells and facets."""

import numbers
import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from fracdg.support.arrays import Array

# Each problem of a sweep asks for them again, and the search visits all facets.
_boundary_facets: WeakKeyDictionary[Mesh, Array] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Group:
    """A set of mesh entities of one dimension, known by a number, a name or both."""

    dimension: int
    number: int | None
    name: str | None
    entities: Array
    """This rank's local indices, ghosts included."""

    def __str__(self) -> str:
        labels = [repr(label) for label in (self.name, self.number) if label is not None]
        return f"{' = '.join(labels)} (dimension {self.dimension})"


class Domain:
    """A DOLFINx mesh with groups of cells (regions) and of facets (boundary parts). Collective.

    Each value of the mesh tags becomes a group with that number. A `Problem` refers to a group by its number or its
    name. `read_mesh` makes a domain from a file.

    Args:
        mesh: a DOLFINx mesh.
        cell_tags: DOLFINx mesh tags on the cells. Tags on facets may stand here too, if they are the only ones.
        facet_tags: DOLFINx mesh tags on the facets.
        names: names for the numbers, as in {"coating": 2}. Where cells and facets use the same number, give
            (dimension, number), as in {"coating": (3, 2)}.

    The attribute `mesh` holds the mesh. `groups` holds the groups, each with a `dimension`, a `number`, a `name` and
    this rank's `entities`. `coordinates` are the default of a `Problem`: "cylindrical" if a mesh file is axisymmetric.

    Example:
        Name the left side of a square, and hold u = 1 there::

            facets = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
            tags = dolfinx.mesh.meshtags(mesh, 1, facets, 7)
            domain = Domain(mesh, facet_tags=tags, names={"inlet": 7})
            problem = Problem(domain, 0.5, boundary={"inlet": Dirichlet(1.0)})
    """

    def __init__(
        self,
        mesh: Mesh,
        cell_tags: MeshTags | None = None,
        facet_tags: MeshTags | None = None,
        names: Mapping[str, int | tuple[int, int]] | None = None,
    ) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"domain must be a DOLFINx mesh or a fracdg.Domain, got {reprlib.repr(mesh)}")
        self.mesh = mesh
        self.coordinates = "cartesian"
        dimension = mesh.topology.dim
        if cell_tags is not None and facet_tags is None and getattr(cell_tags, "dim", None) == dimension - 1:
            facet_tags = cell_tags
            cell_tags = None
        numbered = [
            *self._tag_groups("cell_tags", cell_tags, dimension),
            *self._tag_groups("facet_tags", facet_tags, dimension - 1),
        ]
        named = []
        for name, key in (names or {}).items():
            matches = [group for group in numbered if key in (group.number, (group.dimension, group.number))]
            if not matches:
                available = _describe_groups(numbered)
                raise ValueError(f"names gives {name!r} the number {key}, but the tags have {available}")
            named += [Group(group.dimension, group.number, name, group.entities) for group in matches]
        has_name = {(group.dimension, group.number) for group in named}
        unnamed = [group for group in numbered if (group.dimension, group.number) not in has_name]
        self.groups = (*named, *unnamed)

    def _tag_groups(self, argument: str, tags: MeshTags | None, dimension: int) -> list[Group]:
        """One group for each value that the tags have on any rank, so that all ranks know the same groups."""
        if tags is None:
            return []
        if not isinstance(tags, MeshTags):
            raise TypeError(f"{argument} must be DOLFINx mesh tags, got {reprlib.repr(tags)}")
        if tags.dim != dimension:
            raise ValueError(f"{argument} must tag entities of dimension {dimension}, got {tags.dim}")
        values = self.mesh.comm.allreduce(frozenset(np.unique(tags.values).tolist()), op=frozenset.union)
        return [Group(dimension, value, None, tags.find(value)) for value in sorted(values)]

    def __repr__(self) -> str:
        system = "" if self.coordinates == "cartesian" else f" in {self.coordinates} coordinates"
        return f"<Domain of dimension {self.mesh.topology.dim}{system} with {_describe_groups(self.groups)}>"


def with_groups(mesh: Mesh, groups: Iterable[Group], coordinates: str = "cartesian") -> Domain:
    """A domain with these groups. They may overlap, which mesh tags cannot express."""
    domain = Domain(mesh)
    domain.groups = tuple(groups)
    domain.coordinates = coordinates
    return domain


def find_group(domain: Domain, key: str | int, dimension: int, argument: str) -> Array:
    """The local entities of the group of this `dimension` whose name or number is `key`.

    `argument` is the argument of `Problem` in which the key stands, for error messages.
    """
    if isinstance(key, bool) or not isinstance(key, str | numbers.Integral):
        raise TypeError(f"{argument} needs the name or the number of a group, got {reprlib.repr(key)}")
    matches = [group for group in domain.groups if key in (group.name, group.number)]
    of_dimension = [group.entities for group in matches if group.dimension == dimension]
    if of_dimension:
        return np.flatnonzero(np.bincount(np.concatenate(of_dimension))).astype(np.int32)
    if matches:
        kind = "cells" if dimension == domain.mesh.topology.dim else "boundary facets"
        raise ValueError(f"{argument} names the group {matches[0]}, which has no {kind}")
    raise ValueError(f"{argument} names the unknown group {key!r}; the domain has {_describe_groups(domain.groups)}")


def _describe_groups(groups: Iterable[Group]) -> str:
    text = ", ".join(map(str, groups))
    return f"the groups {text}" if text else "no groups"


def count_entities(mesh: Mesh, dimension: int, entities: Array) -> int:
    """The number of these entities on all ranks together, without counting ghosts. Collective."""
    owned = mesh.topology.index_map(dimension).size_local
    return mesh.comm.allreduce(int(np.count_nonzero(entities < owned)), MPI.SUM)


def boundary_facets(mesh: Mesh) -> Array:
    """Those that this rank owns, in an array that no caller may change. Collective."""
    if mesh not in _boundary_facets:
        _boundary_facets[mesh] = _find_boundary_facets(mesh)
    return _boundary_facets[mesh]


def _find_boundary_facets(mesh: Mesh) -> Array:
    topology = mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    if topology.dim > 1 or mesh.comm.size == 1:
        return exterior_facet_indices(topology)
    # On a 1D mesh without ghost cells, DOLFINx takes the vertices between two ranks for boundary too.
    vertices = topology.connectivity(1, 0).array[: 2 * topology.index_map(1).size_local]
    cell_counts = la.vector(topology.index_map(0))
    cell_counts.array[:] = np.bincount(vertices, minlength=cell_counts.array.size)
    cell_counts.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(cell_counts.array[: topology.index_map(0).size_local] == 1).astype(np.int32)
