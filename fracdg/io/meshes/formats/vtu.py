"""VTK's XML format for unstructured grids, through meshio."""

import io
import re
from collections import defaultdict
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

import meshio
import numpy as np

from fracdg.io.meshes import shapes
from fracdg.io.meshes.contents import Block, Contents
from fracdg.io.meshes.formats.scanning import load
from fracdg.io.meshes.formats.tags import CellArray, add_groups

# By meshio's names, less the node count at their end.
_SHAPES = {
    "vertex": shapes.POINT,
    "line": shapes.INTERVAL,
    "triangle": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL,
    "tetra": shapes.TETRAHEDRON,
    "hexahedron": shapes.HEXAHEDRON,
    "VTK_LAGRANGE_CURVE": shapes.INTERVAL,
    "VTK_LAGRANGE_TRIANGLE": shapes.TRIANGLE,
    "VTK_LAGRANGE_QUADRILATERAL": shapes.QUADRILATERAL,
    "VTK_LAGRANGE_TETRAHEDRON": shapes.TETRAHEDRON,
    "VTK_LAGRANGE_HEXAHEDRON": shapes.HEXAHEDRON,
}
_VERSION = re.compile(rb'(<VTKFile[^>]*)\sversion="[^"]*"')
_STRINGS = re.compile(rb'<((?:Data)?Array) type="String"[^>]*?(?:/>|>.*?</\1>)', re.DOTALL)


def read_vtu(path: Path) -> Contents:
    data = load(path)
    announced = _cell_count(data)
    mesh = _parse(data)
    if (skipped := announced - sum(map(len, mesh.cells))) != 0:
        raise shapes.unsupported(f"{skipped} of a VTK type such as voxel, strip or polyline")

    # meshio starts a new block at each change of type, which may be at every cell.
    runs = defaultdict(list)
    for index, cells in enumerate(mesh.cells):
        name = cells.type.rstrip("0123456789")
        if name not in _SHAPES:
            raise shapes.unsupported("prisms" if name == "wedge" else name)
        runs[_SHAPES[name], cells.data.shape[1]].append(index)
    blocks, arrays = [], []
    for (shape, _), indices in runs.items():
        blocks.append(Block(shape, np.concatenate([mesh.cells[index].data for index in indices])))
        for name, parts in mesh.cell_data.items():
            arrays.append(CellArray(name, blocks[-1], np.concatenate([parts[index] for index in indices])))
    return Contents(mesh.points, add_groups(blocks, arrays))


def _parse(data: bytes) -> meshio.Mesh:
    """meshio refuses arrays of strings and the version that DOLFINx writes, so it reads a copy without them."""
    data = _STRINGS.sub(b"", _VERSION.sub(rb"\1", data.lstrip(), count=1))
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        copy = Path(folder, "mesh.vtu")
        copy.write_bytes(data)
        # meshio.read would exit on a bad file. This function raises, and prints only when it skips something.
        try:
            return meshio.vtu.read(copy)
        except meshio.ReadError as error:
            raise ValueError(str(error) or "it is not valid XML, or its arrays do not fit together") from error


def _cell_count(data: bytes) -> int:
    if b"<VTKFile" not in data:
        raise ValueError("it has no <VTKFile>, so it is not a VTU file")
    if b"</VTKFile>" not in data:
        raise ValueError("it is truncated: <VTKFile> is not closed")
    counts = re.findall(rb"<Piece\s[^>]*NumberOfCells\s*=\s*[\"']\s*(\d+)", data)
    if len(counts) != 1:
        raise ValueError(f"it has {len(counts)} pieces of an unstructured grid, and fracdg needs one")
    if int(counts[0]) == 0:
        raise ValueError("it has no cells")
    return int(counts[0])
