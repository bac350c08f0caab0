"""Abaqus input files. meshio knows neither heat-transfer elements nor surfaces nor assemblies."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracdg.arrays import Array
from fracdg.io.meshes import shapes
from fracdg.io.meshes.contents import Block, Contents, Label, node_groups, set_keys
from fracdg.io.meshes.formats.abaqus_model import Model, Set
from fracdg.io.meshes.formats.cards import read_cards
from fracdg.io.meshes.formats.scanning import Numbering, integers

# Which of a shape's facets are S1, S2, ..., where the order differs.
_FACE_ORDER = {shapes.HEXAHEDRON: (4, 5, 2, 1, 3, 0)}
_C3D27_ORDER = [*range(20), 26, 24, 23, 25, 21, 22, 20]


def read_abaqus(path: Path) -> Contents:
    model = Model(read_cards(path))
    if not model.elements:
        raise ValueError("it has no *ELEMENT, so it is truncated or holds no mesh")
    table = np.concatenate(model.nodes)
    points, nodes = model.placed(table[:, 1:]), Numbering(integers(table[:, 0]), "node")
    blocks = [Block(shape, _in_vtk_order(shape, nodes(rows[:, 1:]), points)) for shape, rows in model.elements]
    elements = _Elements(blocks, np.concatenate([rows[:, 0] for _, rows in model.elements]))

    element_sets, surfaces = model.named_sets("elset"), model.named_sets("surface")
    for name, element_set in element_sets.items():
        for block, rows in elements.find(element_set.numbers()):
            block.add_group(None, name, rows)
    parts = [part for name, surface in surfaces.items() for part in elements.surface(name, surface)]

    node_sets = {name: nodes(members.numbers()) for name, members in model.named_sets("nset").items()}
    taken = {name.lower() for name in (*element_sets, *surfaces)}
    for name, members in node_sets.items():
        if name.lower() not in taken:
            parts += elements.boundary_within(name, members, len(points))
    parts += node_groups(blocks, {Label(0, None, name): members for name, members in node_sets.items() if members.size})

    contents = Contents(points, blocks + parts)
    unused = len(points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in blocks])))
    if unused and model.last.keyword == "element":
        contents.doubts.append(
            f"it ends in a list of elements that leaves {unused} nodes unused, so it may be truncated"
        )
    return contents


def _in_vtk_order(shape: shapes.Shape, nodes: Array, points: Array) -> Array:
    if nodes.shape[1] == 27:
        return nodes[:, _C3D27_ORDER]
    if shape is shapes.INTERVAL and nodes.shape[1] == 3:
        # Abaqus lists the midpoint second and meshio last.
        second, last = np.linalg.norm(points[nodes[:, 1:]] - points[nodes[:, :1]], axis=2).sum(axis=0)
        return nodes[:, [0, 2, 1]] if second < last else nodes
    return nodes


class _Elements:
    """Finds elements by their numbers, and their faces."""

    def __init__(self, blocks: list[Block], labels: Array) -> None:
        self.blocks, self.numbering = blocks, Numbering(labels, "element")
        self.starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
        self.dimension = max(block.shape.dimension for block in blocks)

    def find(self, labels: Array) -> Iterator[tuple[Block, Array]]:
        positions = np.sort(self.numbering(labels))
        pieces = np.split(positions, np.searchsorted(positions, self.starts[1:-1]))
        for block, start, piece in zip(self.blocks, self.starts[:-1], pieces, strict=True):
            if piece.size:
                yield block, piece - start

    def surface(self, name: str, surface: Set) -> list[Block]:
        faces = []
        for labels, face in zip(surface.members, surface.faces, strict=True):
            for block, rows in self.find(labels):
                if face in ("SPOS", "SNEG"):
                    faces.append((block.shape, block.corners[rows]))
                else:
                    corners = block.nodes[rows][:, _face(block.shape, face)] if face else self._free(block, rows)
                    faces.append((shapes.FACET_SHAPES[corners.shape[1]], corners))
        return [_named(name, shape, corners) for shape, corners in faces]

    def boundary_within(self, name: str, nodes: Array, node_count: int) -> list[Block]:
        """The boundary facets with all their nodes in a set, since Abaqus models put conditions on node sets."""
        inside = np.zeros(node_count, dtype=bool)
        inside[nodes] = True
        return [_named(name, shapes.FACET_SHAPES[facets.shape[1]], facets) for facets in self._boundary(inside)]

    def _free(self, block: Block, rows: Array) -> Array:
        """The faces of these elements that lie on the boundary."""
        own = _facets(block.shape, block.nodes[rows])
        inside = np.zeros(max(other.nodes.max() for other in self.blocks) + 1, dtype=bool)
        inside[own] = True
        free = [facets for facets in self._boundary(inside) if facets.shape[1] == own.shape[1]]
        keys = set_keys(np.concatenate([own, *free]))
        return own[np.isin(keys[: len(own)], keys[len(own) :])]

    def _boundary(self, inside: Array) -> Iterator[Array]:
        """The corners of the boundary facets among the nodes that are `inside`: an array for each shape."""
        cells = [block for block in self.blocks if block.shape.dimension == self.dimension]
        near = [_facets(block.shape, block.nodes[inside[block.corners].any(axis=1)]) for block in cells]
        for width in sorted({facets.shape[1] for facets in near}):
            facets = np.concatenate([facets for facets in near if facets.shape[1] == width])
            facets = facets[inside[facets].all(axis=1)]
            _, first, counts = np.unique(set_keys(facets), return_index=True, return_counts=True)
            if np.any(counts == 1):
                yield facets[first[counts == 1]]


def _facets(shape: shapes.Shape, nodes: Array) -> Array:
    return nodes[:, shape.facets].reshape(-1, len(shape.facets[0]))


def _face(shape: shapes.Shape, name: str) -> shapes.Nodes:
    order = _FACE_ORDER.get(shape, range(len(shape.facets)))
    faces = {f"{prefix}{number}": index for prefix in ("S", "E", "END") for number, index in enumerate(order, 1)}
    if name not in faces:
        raise ValueError(f"a surface names the face {name}, which a {shape.name} does not have")
    return shape.facets[faces[name]]


def _named(name: str, shape: shapes.Shape, corners: Array) -> Block:
    block = Block(shape, corners)
    block.add_group(None, name)
    return block
