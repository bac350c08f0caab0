"""XDMF with its arrays inline, in HDF5 or in raw files. meshio refuses the further grids that hold DOLFINx's tags."""

import errno
import os
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fracdg.arrays import Array
from fracdg.io.meshes import shapes
from fracdg.io.meshes.contents import Block, Contents, by_value
from fracdg.io.meshes.formats.scanning import CUT_SHORT, gather, integers, numbers, record_starts
from fracdg.io.meshes.formats.tags import CellArray, add_groups

# The code of each kind in a mixed topology: its shape, its node count and its names.
_KINDS = {
    1: (shapes.POINT, 1, ["polyvertex"]),
    2: (shapes.INTERVAL, 2, ["polyline"]),
    4: (shapes.TRIANGLE, 3, ["triangle"]),
    5: (shapes.QUADRILATERAL, 4, ["quadrilateral"]),
    6: (shapes.TETRAHEDRON, 4, ["tetrahedron"]),
    9: (shapes.HEXAHEDRON, 8, ["hexahedron"]),
    34: (shapes.INTERVAL, 3, ["edge_3"]),
    35: (shapes.QUADRILATERAL, 9, ["quadrilateral_9", "quad_9"]),
    36: (shapes.TRIANGLE, 6, ["triangle_6", "tri_6"]),
    37: (shapes.QUADRILATERAL, 8, ["quadrilateral_8", "quad_8"]),
    38: (shapes.TETRAHEDRON, 10, ["tetrahedron_10", "tet_10"]),
    48: (shapes.HEXAHEDRON, 20, ["hexahedron_20", "hex_20"]),
    50: (shapes.HEXAHEDRON, 27, ["hexahedron_27", "hex_27"]),
}
_CODES = {name: code for code, (_, _, names) in _KINDS.items() for name in names}
_REFUSED = dict.fromkeys((8, 40, 41), "prisms") | dict.fromkeys((7, 39), "pyramids")
# In a mixed topology, these codes are followed by a node count.
_COUNTED = (1, 2)


def read_xdmf(path: Path) -> Contents:
    try:
        root = ElementTree.parse(path).getroot()
    except ElementTree.ParseError as error:
        raise ValueError(f"it is truncated or not XML ({error})") from None
    folder = path.parent
    grids = [grid for domain in root.findall("Domain") for grid in _grids(domain)]
    geometries = [_points(geometry, folder) for grid in grids for geometry in grid.findall("Geometry")]
    if not geometries:
        raise ValueError("it has no grid with a topology and a geometry")
    if not all(np.array_equal(points, geometries[0], equal_nan=True) for points in geometries[1:]):
        raise ValueError("it holds several meshes, and fracdg needs one")

    blocks = []
    arrays: list[CellArray] = []
    tags: list[CellArray] = []
    for grid in grids:
        parts = _topology(_child(grid, "Topology"), folder)
        blocks += [block for block, _ in parts]
        count = sum(len(rows) for _, rows in parts)
        for attribute in grid.findall("Attribute"):
            if attribute.get("Center") == "Cell" and count:
                name, values = attribute.get("Name", ""), _array(_child(attribute, "DataItem"), folder)
                if values.size % count or not values.size:
                    raise ValueError(f"its attribute {name!r} has {values.size} values for {count} cells")
                found = [CellArray(name, block, values.reshape(count, -1)[rows]) for block, rows in parts]
                # A grid that borrows its points exists only to carry tags.
                (tags if grid.find("Geometry") is None else arrays).extend(found)
    return Contents(geometries[0], add_groups(blocks, arrays, tags))


def _grids(parent: Element) -> Iterator[Element]:
    """The grids with a topology of their own; of a time series, only the first."""
    children = parent.findall("Grid")
    for grid in children[:1] if parent.get("CollectionType") == "Temporal" else children:
        if grid.find("Topology") is not None:
            yield grid
        yield from _grids(grid)


def _child(parent: Element, tag: str) -> Element:
    if (child := parent.find(tag)) is None:
        raise ValueError(f"its <{parent.tag}> has no <{tag}>")
    return child


def _points(geometry: Element, folder: Path) -> Array:
    layout = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
    if layout in ("X_Y", "X_Y_Z"):
        return np.column_stack([_array(item, folder).ravel() for item in geometry.findall("DataItem")])
    if layout not in ("X", "XY", "XYZ"):
        raise ValueError(f"it has the unsupported geometry type {layout}")
    return _array(_child(geometry, "DataItem"), folder).reshape(-1, len(layout))


def _topology(topology: Element, folder: Path) -> list[tuple[Block, Array]]:
    """Blocks, each with the positions of its elements in the grid."""
    name = topology.get("TopologyType", topology.get("Type", "")).lower()
    if name != "mixed" and name not in _CODES:
        raise shapes.unsupported("prisms" if name.startswith("wedge") else name)
    flat = integers(_array(_child(topology, "DataItem"), folder)).ravel()
    if name == "mixed":
        heads = record_starts(flat, _mixed_length)
        parts = []
        for code, rows in by_value(flat[heads]):
            shape, size, _ = _KINDS[code]
            parts.append((Block(shape, gather(flat, heads[rows] + 1 + (code in _COUNTED), size)), rows))
    else:
        shape, size, _ = _KINDS[_CODES[name]]
        if int(topology.get("NodesPerElement", size)) != size:
            raise shapes.unsupported(f"{name} with {topology.get('NodesPerElement')} nodes")
        parts = [(Block(shape, flat.reshape(-1, size)), np.arange(len(flat) // size))]
    count = sum(len(rows) for _, rows in parts)
    if int(topology.get("NumberOfElements", count)) != count:
        raise ValueError(f"it announces {topology.get('NumberOfElements')} elements but holds {count}")
    for block, _ in parts:
        block.nodes = block.nodes - int(topology.get("BaseOffset", 0))
    return parts


def _mixed_length(values: memoryview, at: int) -> int:
    code = values[at]
    if code not in _KINDS:
        raise shapes.unsupported(_REFUSED.get(code, f"XDMF's cell type {code}"))
    size = _KINDS[code][1]
    if code in _COUNTED and values[at + 1] != size:
        raise shapes.unsupported(f"{_KINDS[code][2][0]} with {values[at + 1]} nodes")
    return 1 + (code in _COUNTED) + size


def _array(item: Element, folder: Path) -> Array:
    if "Reference" in item.attrib or item.get("ItemType", "Uniform") != "Uniform":
        raise ValueError("it has a <DataItem> that is a reference, a slice or a function, which fracdg cannot follow")
    text, storage = (item.text or "").strip(), item.get("Format", "XML")
    kind = {"Float": "f", "UInt": "u", "UChar": "u"}.get(item.get("NumberType", item.get("DataType", "Float")), "i")
    if storage == "XML":
        values = numbers(text, np.float64 if kind == "f" else np.int64)
    elif storage == "HDF":
        file, _, dataset = text.rpartition(":/" if ":/" in text else ":")
        values = _dataset(_beside(folder, file), dataset)
    else:
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{kind}{item.get('Precision', 4)}"
        values = np.fromfile(_beside(folder, text), dtype, offset=int(item.get("Seek", 0)))
    announced = np.prod([int(size) for size in item.get("Dimensions", str(values.size)).split()])
    if values.size != announced:
        raise ValueError(CUT_SHORT if values.size < announced else "it holds more data than it announces")
    return values


def _beside(folder: Path, name: str) -> Path:
    if not (path := folder / name).is_file():
        raise FileNotFoundError(errno.ENOENT, f"{os.strerror(errno.ENOENT)} (named in an XDMF file)", str(path))
    return path


def _dataset(path: Path, name: str) -> Array:
    try:
        with h5py.File(path, "r") as file:
            return file[name][()]
    except (OSError, KeyError) as error:
        raise ValueError(f"its data {name!r} in {path.name} is missing, truncated or damaged ({error})") from None
