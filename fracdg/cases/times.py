"""Reading the time grid or the tolerance, the degree in time, and the times at which the solution is kept."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fracdg import Adaptive, TimeGrid
from fracdg.cases.entries import LARGEST_COUNT, Entry
from fracdg.cases.keys import TABLE_KEYS
from fracdg.solving import HIGHEST_DEGREE
from fracdg.support import memory
from fracdg.support.arrays import Array
from fracdg.temporal.grid import TimeSpace

# One of these keys of [time] determines the steps. It cannot be combined with the keys listed for it.
_EXCLUDED_KEYS = {"steps": ("points", "tol"), "points": ("tol", "grading"), "tol": ("grading",)}
# The storage for building a graded grid: its nodes and a few temporary arrays of the same length.
_FLOATS_PER_STEP = 4


@dataclass(frozen=True)
class Schedule:
    """All that a case says about time. `grid`, `degree` and `save` are passed to `solve`."""

    grid: TimeGrid | Adaptive
    end: float
    degree: int
    save: Array | None
    """The times of the keys `save` and `output.times` together, or None to keep every step."""
    output_times: Array | None
    """The times to report, or None for every step."""


def read_schedule(case: Entry, comm: MPI.Comm) -> Schedule:
    """Read the keys `time`, `time_degree`, `save` and `output.times`. Collective."""
    time = case["time"]
    _check_time_keys(time)
    entries = [entry for entry in (case["output"]["times"], case["save"]) if entry.is_given]
    time_lists = [np.unique(entry.numbers()) for entry in entries]
    save = np.unique(np.concatenate(time_lists)) if time_lists else None
    # If `output.times` is absent, the times of `save` are reported.
    output_times = time_lists[0] if time_lists else None

    grid: TimeGrid | Adaptive
    if time["tol"].is_given:
        grid = _adaptive(time, save)
        end = float(grid.times[-1])
    else:
        grid = _listed_grid(time) if time["points"].is_given else _graded_grid(time, comm)
        end = float(grid.points[-1])
    for entry, times in zip(entries, time_lists, strict=True):
        _check_within_run(entry.key, times, end)
    return Schedule(grid, end, _degree(case), save, output_times)


def _check_time_keys(time: Entry) -> None:
    """The table must determine the steps in exactly one way."""
    time.check_keys(TABLE_KEYS["time"])
    given = [key for key in _EXCLUDED_KEYS if time[key].is_given]
    if not given:
        raise ValueError("the table [time] must give end and steps, or points, or tol with end or output.times")
    key = given[0]
    for other in _EXCLUDED_KEYS[key]:
        if time[other].is_given:
            raise ValueError(f"time.{key} and time.{other} exclude each other")


def _check_within_run(key: str, times: Array, end: float) -> None:
    """Refuse times outside [0, end], with the same allowance for rounding as `solve`, but naming the key."""
    TimeSpace(np.array([0, end]), 0).locate(times, key)


def _adaptive(time: Entry, save: Array | None) -> Adaptive:
    """The tolerance is met at the saved times and at `time.end`, which defaults to the last of them."""
    times = np.zeros(0) if save is None else save[save > 0]
    end = times[-1] if times.size and not time["end"].is_given else time["end"].positive()
    tol = time["tol"].positive()
    with time.key_in_errors():
        return Adaptive(np.append(times[times < end], end), tol)


def _listed_grid(time: Entry) -> TimeGrid:
    points = time["points"].numbers()
    if time["end"].is_given and time["end"].number() != points[-1]:
        raise ValueError(f"time.end must be left out, or be the last of time.points, which is {points[-1]}")
    with time["points"].key_in_errors():
        return TimeGrid(points)


def _graded_grid(time: Entry, comm: MPI.Comm) -> TimeGrid:
    end = time["end"].positive()
    steps = time["steps"].integer(1, LARGEST_COUNT)
    grading = time["grading"].positive() if time["grading"].is_given else 1.0
    memory.require(comm, _FLOATS_PER_STEP * steps, f"time.steps = {steps}", "Use fewer steps, or time.tol.")
    with time.key_in_errors():
        return TimeGrid.graded(end, steps, grading)


def _degree(case: Entry) -> int:
    given = [entry for entry in (case["time"]["degree"], case["time_degree"]) if entry.is_given]
    if len(given) > 1:
        raise ValueError("time.degree and time_degree are the same setting; give only one")
    degree = given[0].integer(0, HIGHEST_DEGREE) if given else 0
    if degree and case["time"]["tol"].is_given:
        raise ValueError(f"time.tol chooses the degrees itself, so {given[0].key} must be left out")
    return degree
