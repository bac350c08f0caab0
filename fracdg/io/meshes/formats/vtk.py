"""VTK's legacy format, text and binary. meshio misjudges the size of its integers and accepts cut files."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from fracdg.arrays import Array
from fracdg.io.meshes import shapes
from fracdg.io.meshes.contents import Block, Contents, by_value
from fracdg.io.meshes.formats.scanning import (
    CUT_SHORT,
    NO_LAST_NEWLINE,
    Stream,
    decode,
    gather,
    load,
    record_starts,
)
from fracdg.io.meshes.formats.tags import CellArray, add_groups

_SHAPES = {
    1: shapes.POINT,
    **dict.fromkeys((3, 21, 68), shapes.INTERVAL),
    **dict.fromkeys((5, 22, 69), shapes.TRIANGLE),
    **dict.fromkeys((9, 23, 28, 70), shapes.QUADRILATERAL),
    **dict.fromkeys((10, 24, 71), shapes.TETRAHEDRON),
    **dict.fromkeys((12, 25, 29, 72), shapes.HEXAHEDRON),
}
_REFUSED = dict.fromkeys((13, 26, 32), "prisms") | dict.fromkeys((14, 27), "pyramids")
_TYPES = {
    "float": "f4",
    "double": "f8",
    "vtkidtype": "i4",
    "signed_char": "i1",
    **{name: f"i{size}" for name, size in [("char", 1), ("short", 2), ("int", 4), ("long", 8)]},
    **{f"unsigned_{name}": f"u{size}" for name, size in [("char", 1), ("short", 2), ("int", 4), ("long", 8)]},
    **{f"vtktypeint{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"vtktypeuint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
}
_COMPONENTS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_HEADER = re.compile(rb"\s*# vtk DataFile Version *(\d+)[^\n]*\n[^\n]*\n\s*(ASCII|BINARY)", re.IGNORECASE)
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_BLANK_LINE = re.compile(rb"\n[ \t\r]*\n|\Z")


class _File:
    """Lines of keywords, each followed by an array."""

    def __init__(self, data: bytes) -> None:
        header = _HEADER.match(data)
        if header is None:
            raise ValueError("it lacks the header of a legacy VTK file")
        self.data, self.position = data, header.end()
        self.version, self.binary = int(header[1]), header[2].upper() == b"BINARY"

    def line(self) -> list[str]:
        """The words of the next line that matters; none at the end of the file."""
        match = _LINE.match(self.data, self.position)
        assert match is not None
        self.position, words = match.end(), decode(match[1]).split()
        if words == ["METADATA"]:
            self.position = next(_BLANK_LINE.finditer(self.data, self.position - 1)).end()
            return self.line()
        return words

    def needed_line(self, length: int) -> list[str]:
        if len(words := self.line()) < length:
            raise ValueError(CUT_SHORT)
        return words

    def skip_strings(self, count: int) -> None:
        for _ in range(count):
            if self.position >= len(self.data):
                raise ValueError(CUT_SHORT)
            if self.binary:
                # The first two bits of a string's length tell how many bytes that length takes.
                size = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + size]) % 2 ** (8 * size - 2)
                self.position += size + length
            else:
                self.position = self.data.find(b"\n", self.position) + 1 or len(self.data)

    def array(self, count: int, kind: str) -> Array:
        if kind.lower() not in _TYPES:
            raise ValueError(f"it has an array of the unsupported type {kind!r}")
        code, start = _TYPES[kind.lower()], self.position
        if self.binary:
            self.position += count * np.dtype(code).itemsize
        elif words := re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self.data, start):
            self.position = words.end()
        text_type = np.float64 if code[0] == "f" else np.int64
        return Stream(self.data[start : self.position], ">" if self.binary else None, text_type).take(count, code)


def read_vtk(path: Path) -> Contents:
    file = _File(load(path))
    if (dataset := " ".join(file.needed_line(2)).upper()) != "DATASET UNSTRUCTURED_GRID":
        raise ValueError(f"it has {dataset!r}, and fracdg needs an UNSTRUCTURED_GRID")
    grid: dict[str, Array] = {}
    cell_data: dict[str, Array] = {}
    section, count = "", 0
    while words := file.line():
        match [words[0].upper(), *words[1:]]:
            case ["POINTS", size, kind]:
                grid["POINTS"] = file.array(3 * int(size), kind).reshape(-1, 3)
            case ["CELLS", size, total]:
                grid["CELLS"], starts, sizes = _cells(file, int(size), int(total))
            case ["CELL_TYPES", size]:
                grid["CELL_TYPES"] = file.array(int(size), "int")
            case ["POINT_DATA" | "CELL_DATA" as section, size]:
                count = int(size)
                if not file.data[file.position : file.position + 80].strip():
                    raise ValueError(CUT_SHORT)
            case line:
                attributes = _attributes(file, line, count)
                cell_data |= attributes if section == "CELL_DATA" else {}
    for needed in ("POINTS", "CELLS", "CELL_TYPES"):
        if needed not in grid:
            raise ValueError(f"it has no {needed}, so it is truncated or holds no mesh")
    if not file.binary and not file.data[-1:].isspace() and section == "CELL_DATA":
        raise ValueError(NO_LAST_NEWLINE)
    if any(len(values) != len(starts) for values in (grid["CELL_TYPES"], *cell_data.values())):
        raise ValueError(f"its cell types or cell data do not match its {len(starts)} cells")

    blocks, arrays = [], []
    for code, of_type in by_value(grid["CELL_TYPES"]):
        if code not in _SHAPES:
            raise shapes.unsupported(_REFUSED.get(code, f"VTK's cell type {code}"))
        for width, members in by_value(sizes[of_type]):
            rows = of_type[members]
            blocks.append(Block(_SHAPES[code], gather(grid["CELLS"], starts[rows], width)))
            arrays += [CellArray(name, blocks[-1], values[rows]) for name, values in cell_data.items()]
    return Contents(grid["POINTS"], add_groups(blocks, arrays))


def _cells(file: _File, count: int, total: int) -> tuple[Array, Array, Array]:
    """A list of nodes, and where each cell starts in it and how many it has."""
    if file.version >= 5:
        offsets = file.array(count, file.needed_line(2)[1])
        return file.array(total, file.needed_line(2)[1]), offsets[:-1], np.diff(offsets)
    flat = file.array(total, "int")
    heads = record_starts(flat, lambda values, at: 1 + values[at])
    return flat, heads + 1, flat[heads]


def _attributes(file: _File, line: list[str], count: int) -> dict[str, Array]:
    """The arrays (count, components) that this line opens. Those that cannot be tags are skipped."""
    colour = "unsigned_char" if file.binary else "float"
    arrays = {}
    match line:
        case ["SCALARS", name, kind, *rest]:
            width = int(rest[0]) if rest else 1
            file.needed_line(2)  # LOOKUP_TABLE
            arrays[unquote(name)] = file.array(count * width, kind).reshape(count, width)
        case ["FIELD", _, size]:
            for _ in range(int(size)):
                name, components, rows, kind = file.needed_line(4)
                height, width = int(rows), int(components)
                if kind.endswith("string"):
                    file.skip_strings(height * width)
                else:
                    arrays[unquote(name)] = file.array(height * width, kind).reshape(height, width)
        case [keyword, _, kind] if keyword in _COMPONENTS:
            file.array(count * _COMPONENTS[keyword], kind)
        case ["TEXTURE_COORDINATES", _, components, kind]:
            file.array(count * int(components), kind)
        case ["COLOR_SCALARS", _, components]:
            file.array(count * int(components), colour)
        case ["LOOKUP_TABLE", _, size]:
            file.array(4 * int(size), colour)
        case _:
            raise ValueError(f"it is truncated or damaged at the line {' '.join(line)[:60]!r}")
    return arrays
