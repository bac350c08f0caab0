"""Reading a mesh file into a `Domain`."""

import os
import reprlib
import warnings
from pathlib import Path

from mpi4py import MPI

from fracdg.domain import Domain
from fracdg.io.meshes.cleaning import CleanMesh, clean
from fracdg.io.meshes.distribution import distribute
from fracdg.io.meshes.formats.abaqus import read_abaqus
from fracdg.io.meshes.formats.gmsh import read_gmsh
from fracdg.io.meshes.formats.medit import read_binary_medit, read_medit
from fracdg.io.meshes.formats.vtk import read_vtk
from fracdg.io.meshes.formats.vtu import read_vtu
from fracdg.io.meshes.formats.xdmf import read_xdmf
from fracdg.parallel import together

_PARSERS = {
    ".msh": read_gmsh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".vtu": read_vtu,
    ".vtk": read_vtk,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".meshb": read_binary_medit,
}


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> Domain:
    """The mesh in a Gmsh, XDMF, VTU, VTK, Abaqus or Medit file, with its groups. Collective; rank 0 reads.

    The suffix selects the format. The elements of the highest dimension become the cells, and coordinates at the
    end that are zero throughout are dropped, so a mesh in the plane z = 0 is two-dimensional.

    Raises FileNotFoundError for a missing file, and ValueError for a truncated, unsupported or degenerate mesh.
    Warns if members of a group have to be left out.
    """
    if not isinstance(comm, MPI.Comm):
        raise TypeError(f"comm must be an MPI communicator, got {reprlib.repr(comm)}")
    with together(comm):
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a string or a path, got {reprlib.repr(path)}")
        source = _load(Path(path)) if comm.rank == 0 else None
    for doubt in comm.bcast(source.doubts if source else None):
        warnings.warn(f"mesh {path}: {doubt}", stacklevel=2)
    return distribute(comm, source)


def _load(path: Path) -> CleanMesh:
    size = path.stat().st_size
    try:
        if not path.is_file():
            raise ValueError("it is not a file")
        if path.suffix.lower() not in _PARSERS:
            raise ValueError(f"its suffix {path.suffix!r} is none of {', '.join(_PARSERS)}")
        if size == 0:
            raise ValueError("it is empty")
        return clean(_PARSERS[path.suffix.lower()](path))
    except (OSError, MemoryError):
        raise
    except ValueError as error:
        raise ValueError(f"cannot read the mesh {path}: {error}") from error
    except Exception as error:
        # On a damaged file, meshio and the libraries below it raise errors of any kind.
        raise ValueError(f"cannot read the mesh {path}: it is damaged or unsupported ({error!r})") from error
