"""Which method runs."""

import warnings

from fracdg.arrays import Array
from fracdg.methods.krylov import BasisTooLargeError
from fracdg.methods.modal import Modal, expected_basis_size
from fracdg.methods.run import Outcome, Run
from fracdg.methods.stepping import HISTORIES, March
from fracdg.temporal.grid import TimeSpace

METHODS = ("auto", "modal", *HISTORIES)

_LONGEST_DIRECT = 256  # up to this many unknowns in time, the plain sum is the cheapest history


def run_method(run: Run, method: str, space: TimeSpace, kept: Array) -> Outcome:
    """Collective."""
    if method in HISTORIES:
        return March(run, method, space, kept).finish()
    obstacle = None
    if run.loads.streamed:
        obstacle = f"{run.loads.streamed[0].name} is no short sum of products in space and time"
    elif method == "modal" or not _has_few_steps(run, space):
        try:
            return Modal(run).solve(space, kept)
        except BasisTooLargeError:
            obstacle = "its basis does not converge"
    stepping = "direct" if space.steps * space.size <= _LONGEST_DIRECT else "exponential"
    if method == "modal":
        warnings.warn(f"method='modal' does not apply, since {obstacle}; using {stepping!r}", stacklevel=3)
    return March(run, stepping, space, kept).finish()


def _has_few_steps(run: Run, space: TimeSpace) -> bool:
    """Whether stepping takes fewer solves than a basis would."""
    loads = sum(len(drive.shapes) for drive in run.loads.drives if drive.shapes is not None)
    solves = expected_basis_size(max(loads, 1))
    return run.system.size > solves and space.is_uniform and space.degree == 0 and space.steps < solves / 2
