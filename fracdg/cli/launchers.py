"""Noticing an mpirun that belongs to another MPI. Under it, every process would do the whole run alone."""

import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

# The variables in which launchers tell a process how many they started, and which of them it is.
_ANNOUNCEMENTS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
# Within a family, launchers and libraries understand each other.
_FAMILIES = {"Open MPI": r"Open MPI|OpenRTE|PRRTE", "MPICH": r"HYDRA|MPICH|MVAPICH|Intel\(R\) MPI|Intel MPI"}


class Start(NamedTuple):
    variable: str
    size: int
    rank: int


def library() -> str:
    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def foreign_start() -> Start | None:
    """What a launcher announced, if it started several processes and MPI sees only this one."""
    for variable, rank_variable in _ANNOUNCEMENTS.items() if MPI.COMM_WORLD.size == 1 else ():
        size, rank = os.environ.get(variable, ""), os.environ.get(rank_variable, "")
        if size.isdecimal():
            # The first that is set decides, since an mpirun may itself run inside a step of Slurm.
            is_shell = variable.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
            start = Start(variable, int(size), int(rank) if rank.isdecimal() else 0)
            return start if start.size > 1 and not is_shell else None
    return None


def refuse_foreign_start() -> None:
    if start := foreign_start():
        raise ValueError(
            f"the launcher started {start.size} processes, but each of them is alone: it belongs to a different MPI "
            f"than fracdg's {library()}. {_way_out()} If they are meant to run separately, unset {start.variable}."
        )


def check_mpirun() -> None:
    """Warn if the mpirun on PATH belongs to another MPI."""
    mpirun = shutil.which("mpirun")
    if mpirun is None or MPI.COMM_WORLD.rank > 0:
        return
    theirs, ours = _launcher_family(mpirun), _family(library())
    if theirs and ours and theirs != ours:
        message = f"{mpirun} belongs to {theirs}, a different MPI than fracdg's {library()}. {_way_out()}"
        warnings.warn(message, stacklevel=1)


def _way_out() -> str:
    beside = str(Path(sys.executable).with_name("mpirun"))
    family = _launcher_family(beside)
    return f"Use {beside}." if family and family == _family(library()) else f"Use the mpirun of {library()}."


def _launcher_family(mpirun: str) -> str | None:
    try:
        answer = subprocess.run([mpirun, "--version"], stdin=subprocess.DEVNULL, capture_output=True, timeout=10)
    except (OSError, subprocess.SubprocessError):
        return None
    return _family((answer.stdout + answer.stderr).decode(errors="replace"))


def _family(text: str) -> str | None:
    return next((name for name, pattern in _FAMILIES.items() if re.search(pattern, text)), None)
