"""From a problem and a grid to a solution."""

import reprlib
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from fracdg import checks
from fracdg.arrays import Array
from fracdg.methods.choice import METHODS, run_method
from fracdg.methods.run import Run
from fracdg.parallel import require_equal, shared_cores, together, total
from fracdg.problem import Problem
from fracdg.solution import Solution
from fracdg.spatial.loads import Loads
from fracdg.spatial.solvers import check_options
from fracdg.spatial.system import System
from fracdg.stats import Stats
from fracdg.temporal.grid import TimeGrid, TimeSpace
from fracdg.temporal.kernel import Kernel


def solve(
    problem: Problem,
    grid: TimeGrid,
    *,
    method: str = "auto",
    save: ArrayLike | None = None,
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve the problem with piecewise constants in time. Collective.

    `method` is "modal", "fft" (uniform grids), "exponential", "direct", or "auto" for the fastest that applies;
    all give the same solution. `save` lists the times to keep, by default all steps. `petsc_options` override
    the linear solver's defaults. `progress=None` shows a bar on long runs in a terminal.
    """
    started = time.perf_counter()
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a fracdg.Problem, got {reprlib.repr(problem)}")
    comm = problem.mesh.comm
    with together(comm):
        if not isinstance(grid, TimeGrid):
            raise TypeError(f"grid must be a fracdg.TimeGrid, got {reprlib.repr(grid)}")
        if progress is not None and not isinstance(progress, bool | np.bool_):
            raise TypeError(f"progress must be True, False or None, got {reprlib.repr(progress)}")
        space, options = TimeSpace(grid.points, 0), check_options(petsc_options)
        if checks.choice("method", method, METHODS) == "fft" and not space.is_uniform:
            raise ValueError("method='fft' needs a uniform grid; use 'exponential' or 'modal' on this one")
        times, kept = _kept(space, save)
    require_equal(comm, alpha=problem.alpha, grid=grid.points, method=method, save=times)

    with ExitStack() as cleanup:
        cleanup.enter_context(shared_cores(comm))
        system = System(problem, cleanup)
        run = Run(system, Loads(system, space.points), Kernel(problem.alpha), options, progress)
        outcome = run_method(run, method, space, kept)
    seconds = float(total(comm, time.perf_counter() - started, MPI.MAX))
    stats = Stats(outcome.method, system.size, space.steps, seconds=seconds, **asdict(run.work), **outcome.details)
    return Solution(problem, system.space, outcome.trajectory, times, stats)


def _kept(space: TimeSpace, save: ArrayLike | None) -> tuple[Array, Array]:
    """The times to keep, and the steps that hold them."""
    if save is None:
        return space.points, np.arange(space.steps)
    times = np.unique(checks.time_list("save", save))
    steps = np.unique(space.locate(times, "save")[0])
    return times, steps[steps >= 0]
