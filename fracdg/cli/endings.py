"""How a command ends: one message on standard error, whatever the number of ranks, and an exit status."""

import io
import logging
import signal
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout

from mpi4py import MPI

import click

from fracdg.cli.launchers import foreign_start
from fracdg.errors import SolverError

FAILED, REFUSED = 1, 2

_PATIENCE = 10.0  # seconds that a failed rank waits for the others to fail too
_HEAD_START = 3.0  # seconds for the first process to speak, before another's exit makes the launcher end it


def reported(command: Callable[[], object]) -> int:
    """Run the command, with the output and the warnings of the first rank only. Collective."""
    start = foreign_start()
    speaks = MPI.COMM_WORLD.rank == 0 and (start is None or start.rank == 0)
    # Its own communicator, since the other ranks may be in the middle of any collective call.
    comm = MPI.COMM_WORLD.Dup()
    try:
        with warnings.catch_warnings(), redirect_stdout(sys.stdout if speaks else io.StringIO()):
            warnings.simplefilter("default", UserWarning)
            warnings.filterwarnings("ignore", module=r"ufl\.")  # about forms, which a case file does not write
            # FFCx 0.9 sends all warnings to a silent log when it loads. Only the first such call has an effect.
            logging.captureWarnings(True)
            warnings.showwarning = _show_warning if speaks else lambda *_, **__: None
            command()
    except (Exception, KeyboardInterrupt, SystemExit) as error:
        status, message = _verdict(error)
        is_shared = _all_arrive(comm)
        if speaks or not is_shared:
            click.echo("".join(traceback.format_exception(error)) if sys.flags.dev_mode else message, err=True)
        if not is_shared:
            comm.Abort(status)
        if start is not None and not speaks:
            time.sleep(_HEAD_START)
        comm.barrier()
        return status
    finally:
        comm.Free()
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"fracdg: warning: {message}", err=True)


def _all_arrive(comm: MPI.Comm) -> bool:
    """Whether every rank has failed. If not, the others would wait for this one forever."""
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True


def _verdict(error: BaseException) -> tuple[int, str]:
    match error:
        case click.ClickException():
            text = io.StringIO()
            error.show(text)
            return error.exit_code, text.getvalue().rstrip()
        case click.Abort() | KeyboardInterrupt():
            return 128 + signal.SIGINT, "fracdg: interrupted"
        case SystemExit(code=int(status)) if status > 128:
            return status, f"fracdg: stopped by {signal.Signals(status - 128).name}"
        case SystemExit():
            return FAILED, "fracdg: stopped"
        case ValueError() | TypeError() | FileNotFoundError() | FileExistsError():
            return REFUSED, f"fracdg: error: {describe(error)}"
        case SolverError() | OSError():
            return FAILED, f"fracdg: error: {describe(error)}"
        case MemoryError():
            return FAILED, "fracdg: error: out of memory"
    return FAILED, f"fracdg: error: {type(error).__name__}: {error} (python -X dev -m fracdg ... shows where)"


def describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return str(error)
