"""Compiling forms so that a killed run cannot block the next.

FFCx takes a C file without its `.cached` mark for a compilation in progress, and waits for it in vain. So fracdg keeps
its forms in a folder of its own and compiles under a lock, which dies with its process. Whoever holds the lock knows
that such files are left over.
"""

import fcntl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem, jit

from fracdg.arrays import Array
from fracdg.parallel import together

_LONGEST_COMPILATION = 60  # seconds; it stands in for the lock on file systems that have none


def compile_form(form: Any, comm: MPI.Comm) -> fem.Form:
    """Collective."""
    with _cache(comm) as options:
        return fem.form(form, jit_options=options)


def compile_expression(expression: Any, points: Array, comm: MPI.Comm) -> fem.Expression:
    """Collective."""
    with _cache(comm) as options:
        return fem.Expression(expression, points, comm=comm, jit_options=options)


@contextmanager
def _cache(comm: MPI.Comm) -> Iterator[dict[str, Any]]:
    folder = Path(jit.get_options()["cache_dir"]) / "fracdg"
    with together(comm):
        folder.mkdir(parents=True, exist_ok=True)
        if comm.rank > 0 and _unfinished(folder):  # nodes may have caches of their own
            with _cleaned(folder):
                pass
    options = {"cache_dir": folder, "timeout": _LONGEST_COMPILATION}
    if comm.rank > 0:
        yield options
        return
    with _cleaned(folder):
        yield options


def _unfinished(folder: Path) -> list[Path]:
    names = {path.name for path in folder.iterdir()}
    return [folder / name for name in names if name.endswith(".c") and f"{name}.cached" not in names]


@contextmanager
def _cleaned(folder: Path) -> Iterator[None]:
    with ExitStack() as held:
        try:
            fcntl.flock(held.enter_context((folder / "lock").open("a")), fcntl.LOCK_EX)
            youngest = float("inf")
        except OSError:
            youngest = time.time() - _LONGEST_COMPILATION
        for source in _unfinished(folder):
            with suppress(OSError):
                if source.stat().st_mtime < youngest:
                    source.unlink()
        yield
