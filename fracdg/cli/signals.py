"""What SIGTERM and Ctrl-C do. A run with a checkpoint has its own handlers while it steps."""

import signal
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from mpi4py import MPI

_STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def stopping_at_once() -> Iterator[None]:
    """One process unwinds. Several just die, since they would unwind from different places and wait for each other."""
    import_module("petsc4py.PETSc")  # it sets a handler when it loads, which reports SIGTERM and SIGPIPE as crashes
    handler = _stop if MPI.COMM_WORLD.size == 1 else signal.SIG_DFL
    with _handled_by(handler, _STOPS), _handled_by(signal.SIG_DFL, [signal.SIGPIPE]):
        yield


@contextmanager
def put_off(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Signals wait until the yielded function is called or the block ends. Then all ranks stop. Collective."""
    received = [0]

    def stop_if_asked() -> None:
        if number := comm.allreduce(received[-1], MPI.MAX):
            _stop(number)

    with _handled_by(lambda number, _: received.append(number), _STOPS):
        yield stop_if_asked
        stop_if_asked()


def _stop(number: int, _: object = None) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def _handled_by(handler: Any, numbers: Iterable[int]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in numbers}
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)
