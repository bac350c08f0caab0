"""What fracdg runs on."""

import platform
import shutil
from importlib import import_module, metadata

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import io

import fracdg
from fracdg.cli.launchers import library

_PACKAGES = ("mumps", "superlu_dist", "hypre")


def versions() -> dict[str, str]:
    modules = ("dolfinx", "basix", "ufl", "ffcx", "petsc4py", "mpi4py", "numpy", "scipy")
    return {
        "fracdg": fracdg.__version__,
        "python": platform.python_version(),
        **{name: import_module(name).__version__ for name in modules},
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": library(),
    }


def describe_installation() -> str:
    solvers = ["cholesky", "cg", "gamg", *filter(PETSc.Sys.hasExternalPackage, _PACKAGES)]
    pictures = filter(None, map(_installed, ("matplotlib", "pyvista")))
    rows = {
        **versions(),
        "ranks": MPI.COMM_WORLD.size,
        "mpirun": shutil.which("mpirun") or "none on PATH",
        "scalars": np.dtype(PETSc.ScalarType),
        "solvers": ", ".join(solvers),
        "adios2": "yes" if hasattr(io, "VTXWriter") else "no",
        "pictures": ", ".join(pictures) or "none; install fracdg[plot]",
    }
    return "\n".join(f"{name:10}{value}" for name, value in rows.items())


def _installed(package: str) -> str | None:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return None
