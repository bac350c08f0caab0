"""The errors that are fracdg's own."""

from typing import Any


class SolverError(RuntimeError):
    """A solve failed. Raised on every rank.

    If it failed while stepping, `time` is the time reached and `solution` the solution up to then;
    otherwise both are None.
    """

    time: float | None = None
    solution: Any = None


class TooLargeError(ValueError, MemoryError):
    """The arguments ask for a run that cannot fit in memory."""
