"""Reading a whole case file. Each group of keys has its reader in a module beside this one."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdg import Adaptive, Problem, Solution, solve
from fracdg.cases.calibration import read_calibration
from fracdg.cases.entries import Entry
from fracdg.cases.keys import TABLE_KEYS, TOP_KEYS, placement_advice
from fracdg.cases.options import read_options
from fracdg.cases.overrides import apply_overrides
from fracdg.cases.parameters import read_parameters, require_used, starts, with_constants
from fracdg.cases.probes import check_probes, read_probes
from fracdg.cases.problems import ProblemReader
from fracdg.cases.quantities import Quantity, quantity_names, read_quantities
from fracdg.cases.text import load, read_bytes
from fracdg.cases.times import Schedule, read_schedule
from fracdg.support.arrays import Array
from fracdg.support.parallel import on_first_rank
from fracdg.varying import must_step


@dataclass(frozen=True)
class Case:
    """A problem, how to solve it, and where to report its solution."""

    tables: dict[str, Any]
    """The contents of the file, with the overrides applied."""
    problem: Problem
    schedule: Schedule
    options: dict[str, Any]
    """Further keyword arguments of `solve`."""
    probe_names: list[str]
    probes: Array
    """The points at which u is reported: shape (probes, dimension)."""
    quantities: list[Quantity]
    """The integrals, the means and the fluxes that are reported."""

    def solve(self) -> Solution:
        """Solve the problem as the case says. Collective."""
        schedule = self.schedule
        return solve(self.problem, schedule.grid, time_degree=schedule.degree, save=self._kept_times(), **self.options)

    def _kept_times(self) -> Array | None:
        """Those of the schedule and those that the fluxes need, or None for every step."""
        schedule = self.schedule
        fluxes = [quantity for quantity in self.quantities if quantity.method == "flux"]
        if schedule.save is None or not fluxes:
            return schedule.save
        if must_step(self.problem) or any(flux.arguments["with_store"] for flux in fluxes):
            return None
        if schedule.save[0] > 0 or all(flux.arguments["cumulative"] for flux in fluxes):
            return schedule.save
        # The rate at t = 0 is that of the first step, whose end an adaptive run has yet to choose.
        return None if isinstance(schedule.grid, Adaptive) else np.union1d(schedule.save, schedule.grid.points[1])


def read_case(path: Path, overrides: Iterable[str] = (), comm: MPI.Comm = MPI.COMM_WORLD) -> Case:
    """Read and check a case file, with each parameter at its start. Collective; only rank 0 opens the file.

    Args:
        path: the TOML file. Paths in it are relative to its folder.
        overrides: assignments such as "time.steps=2048", which replace what the file says.
        comm: the ranks over which the mesh is distributed.

    Raises:
        ValueError, TypeError: with the key or the line of a mistake, and its cause.
        OSError: if a file cannot be read.

    Example:
        Solve a demo with another order::

            solution = read_case(Path("demos/tablet.toml"), ["alpha=0.8"]).solve()
    """
    stated = open_case(path, overrides, comm)
    parameters = read_parameters(stated)
    constants = starts(parameters)
    case = with_constants(stated, constants)

    # These come before the problem, so that a mistake in them is reported before the long wait for a large mesh.
    schedule = read_schedule(case, comm)
    options = read_options(case, path.parent)
    reader = ProblemReader(path.parent, comm)
    problem = reader.problem(case, schedule.end)
    probe_names, probes = read_probes(case["output"]["probes"], problem.domain)
    check_probes(case["output"]["probes"], probes, problem.domain)
    quantities = read_quantities(case["output"], problem, reader.data(case, schedule.end), probe_names)
    # Only `fracdg fit` needs the calibration. It is read so that the parameters in it do not pass for unused.
    outputs = [*probe_names, *quantity_names(case["output"])]
    read_calibration(case["fit"], outputs, outputs)
    require_used(parameters, constants, "the case")
    check_unread_values(stated)
    return Case(case.value, problem, schedule, options, probe_names, probes, quantities)


def open_case(path: Path, overrides: Iterable[str], comm: MPI.Comm) -> Entry:
    """The contents of a case file with the overrides applied, whose keys are known and in their places. Collective."""
    data = on_first_rank(comm, lambda: read_bytes(path))
    try:
        tables = apply_overrides(load(data), overrides)
    except RecursionError as error:
        raise ValueError("its lists or tables are nested too deeply") from error
    case = Entry("", tables)
    case.check_keys(TOP_KEYS)
    case["output"].check_keys(TABLE_KEYS["output"])
    case["fit"].check_keys(TABLE_KEYS["fit"])
    _check_misplaced_keys(case)
    return case


def check_unread_values(entry: Entry) -> None:
    """Refuse dates and NaN, which no key takes.

    `run` and `fit` each skip some keys of the other, but record the whole case, and JSON cannot hold such values.
    """
    value = entry.value
    if entry.is_table:
        for inner in entry.table().values():
            check_unread_values(inner)
    elif entry.is_list:
        for inner in entry.items("a list") if value else ():
            check_unread_values(inner)
    elif not isinstance(value, str | int | float) or (isinstance(value, float) and np.isnan(value)):
        entry.refuse("a number or a text")


def _check_misplaced_keys(case: Entry) -> None:
    """Refuse a top-level key that was written below a [table] header, which makes it a key of that table.

    Most tables refuse unknown keys themselves. But [petsc_options] takes any key, and a misplaced required key would
    first be reported as missing.
    """
    for key in TOP_KEYS:
        _refuse_if_in(case["petsc_options"], key)
    for alternatives in (("alpha", "derivative"), ("mesh",)):
        if not any(case[key].is_given for key in alternatives):
            for key, table in product(alternatives, case.table().values()):
                if table[key].key != "parameters.alpha":  # a usual name, for which there is better advice
                    _refuse_if_in(table, key)


def _refuse_if_in(table: Entry, key: str) -> None:
    if table[key].is_given:
        raise ValueError(f"unknown key {table[key].key}; {placement_advice(key)}")
