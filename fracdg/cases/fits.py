"""Reading a case file as a fit: a model of its parameters, and the measurements that its outputs should match."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np

from fracdg import FitResult, Problem, Solution, fit
from fracdg.cases.calibration import read_calibration
from fracdg.cases.case import check_unread_values, open_case
from fracdg.cases.entries import Entry
from fracdg.cases.keys import TABLE_KEYS
from fracdg.cases.measured import Curves, read_curves, read_measured
from fracdg.cases.options import read_options
from fracdg.cases.parameters import Constants, Parameter, read_parameters, require_used, starts, with_constants
from fracdg.cases.probes import check_probes, read_probes
from fracdg.cases.problems import ProblemReader
from fracdg.cases.quantities import Quantity, quantity_names, read_quantities
from fracdg.support.arrays import Array

_OPTIONS = ("method", "petsc_options", "progress")  # those of `solve` that `fit` takes too


class CaseModel:
    """The functions `model` and `observe` of `fit`, for a case. Every method is collective.

    Args:
        case: the contents of the file.
        parameters: those of the case.
        reader: it keeps the mesh and the files between the trials.
        end: the last measured time.
        outputs: the names of the probes and then of the quantities.
        measured: the output of each measured column.
    """

    def __init__(
        self,
        case: Entry,
        parameters: Mapping[str, Parameter],
        reader: ProblemReader,
        end: float,
        outputs: list[str],
        measured: list[str],
    ) -> None:
        self._case = case
        self._parameters = parameters
        self._reader = reader
        self._end = end
        self._names = outputs
        self._measured = measured
        self._columns = [outputs.index(name) for name in measured]
        # The place of a probe, the weight of an integral and the calibration may depend on the parameters too.
        self._outputs: WeakKeyDictionary[Problem, tuple[Array, list[Quantity], Array]] = WeakKeyDictionary()

    def problem(self, /, **values: float) -> Problem:
        """The problem for these values. Parameters that are left out are at their starts."""
        case = with_constants(self._case, Constants(starts(self._parameters) | values))
        problem = self._reader.problem(case, self._end)
        output = case["output"]
        names, points = read_probes(output["probes"], problem.domain)
        quantities = read_quantities(output, problem, self._reader.data(case, self._end), names, checks_mesh=False)
        self._outputs[problem] = (points, quantities, read_calibration(case["fit"], self._names, self._measured))
        return problem

    def observe(self, solution: Solution, times: Array) -> Array:
        """The measured outputs, scaled and offset, with shape (times, columns)."""
        points, quantities, (scales, offsets) = self._outputs[solution.problem]
        probed = [column for column in self._columns if column < len(points)]
        found = dict(zip(probed, solution.probe(points[probed], times).T, strict=True)) if probed else {}
        for column in self._columns:
            if column not in found:
                found[column] = quantities[column - len(points)].values(solution, times)
        return scales * np.column_stack([found[column] for column in self._columns]) + offsets


@dataclass(frozen=True)
class FitCase:
    """A model, its parameters, and the measurements."""

    tables: dict[str, Any]
    """The contents of the file, with the overrides applied."""
    parameters: dict[str, Parameter]
    model: CaseModel
    curves: Curves
    options: dict[str, Any]
    """Further keyword arguments of `fit`."""

    def fit(self) -> FitResult:
        """Fit the parameters that are not fixed. Collective."""
        bounds = {name: parameter.bounds for name, parameter in self.parameters.items() if parameter.bounds}
        start = {name: self.parameters[name].start for name in bounds}
        model = self.model
        curves = self.curves
        return fit(
            model.problem, model.observe, curves.times, curves.values, start, bounds, sigma=curves.sigma, **self.options
        )


def read_fit_case(path: Path, overrides: Iterable[str] = (), comm: MPI.Comm = MPI.COMM_WORLD) -> FitCase:
    """Read and check a case file with [parameters] and [fit]. The arguments and errors are those of `read_case`."""
    stated = open_case(path, overrides, comm)
    parameters = read_parameters(stated)
    free = [name for name, parameter in parameters.items() if parameter.bounds]
    if not free:
        raise ValueError("there is nothing to fit; give [parameters] an entry such as D = { start = 1, min = 0 }")

    # These come before the problem, so that a mistake in them is reported before the long wait for a large mesh.
    of_settings = starts(parameters)
    settings = with_constants(stated, of_settings)
    options = _read_fit_options(settings, path.parent)
    measured = read_measured(stated["fit"], path.parent, comm)

    of_model = starts(parameters)
    case = with_constants(stated, of_model)
    output = case["output"]
    reader = ProblemReader(path.parent, comm)
    probe_names, points = read_probes(output["probes"], reader.domain(case))
    check_probes(output["probes"], points, reader.domain(case))
    outputs = [*probe_names, *quantity_names(output)]
    curves = read_curves(stated["fit"], measured, outputs)
    end = float(curves.times[-1])
    read_quantities(output, reader.problem(case, end), reader.data(case, end), probe_names)
    read_calibration(case["fit"], outputs, curves.names)

    require_used(free, of_model, "the problem or its outputs")
    require_used([name for name in parameters if name not in of_settings.used], of_model, "the case")
    check_unread_values(stated)
    model = CaseModel(stated, parameters, reader, end, outputs, curves.names)
    return FitCase(stated.value, parameters, model, curves, options)


def _read_fit_options(case: Entry, folder: Path) -> dict[str, Any]:
    """The keyword arguments of `fit` that the case gives."""
    time = case["time"]
    time.check_keys(TABLE_KEYS["time"])
    # Only `fracdg run` needs these times. They are read so that the parameters in them do not pass for unused.
    for entry in (time["end"], time["points"], time["grading"], time["tol"], case["save"], case["output"]["times"]):
        if entry.is_given:
            entry.numbers()
    options = {key: value for key, value in read_options(case, folder).items() if key in _OPTIONS}
    tol = replace(case["fit"]["tol"], constants={}) if case["fit"]["tol"].is_given else time["tol"]
    if tol.is_given:
        options["tol"] = tol.positive()
        if options["tol"] >= 1:
            raise ValueError(f"{tol.key} is relative and must be below 1, got {options['tol']:g}")
    return options
