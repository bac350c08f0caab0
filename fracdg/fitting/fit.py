"""From a model and measurements to fitted parameters."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fracdg.errors import SolverError
from fracdg.fitting.callbacks import with_all_parameters
from fracdg.fitting.measurements import Measurements
from fracdg.fitting.objective import Model, Objective, Observe
from fracdg.fitting.parameters import Parameters
from fracdg.fitting.result import FitResult
from fracdg.fitting.search import search
from fracdg.reuse import ReducedModel
from fracdg.support.progress import Progress, check_progress
from fracdg.temporal.grid import Adaptive

_EXPLORING_TOL = 1e-4  # Far from the minimum, a search has no use for more digits.


def fit(
    model: Model,
    observe: Observe,
    times: ArrayLike,
    values: ArrayLike,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    *,
    sigma: ArrayLike | None = None,
    tol: float = 1e-6,
    method: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Find the parameters for which a model fits measured values best, by bounded least squares. Collective.

    All solves share one `ReducedModel`. The search steps back from a point at which the model or the solve fails. It
    finds a local minimum, so try more than one start if in doubt.

    Args:
        model: takes the parameters by name, and returns a `Problem`.
        observe: takes a `Solution` and the times, and returns an array of the shape of `values`. It gets
            those parameters that it names after these two, such as a scale, and `model` need not take them.
        times: those of the measurements. They may repeat, include 0, and come in any order.
        values: the measurements. The first axis runs over the times, and NaN marks a missing value.
        start: {name: first guess} for each parameter. It also tells the size of the parameter.
        bounds: {name: (lowest, highest)}, with None for no bound.
        sigma: the uncertainty of the values: of each, of each time or of each column. Only their ratios count, since
            the standard errors come from the scatter of the residuals.
        tol: that of `Adaptive` near the minimum. It is tightened if the errors of the solves would move the parameters.
        method: as in `solve`.
        petsc_options: as in `solve`.
        progress: whether to show a count of the solves. None shows one on long fits in a terminal.

    Raises:
        SolverError: if the solve fails at the start, or on both sides of a point.

    Example:
        The order and the diffusivity, from the amount that is left in a body::

            def model(alpha, D):
                return Problem(mesh, alpha, diffusivity=D, initial=1.0)

            def observe(solution, times):
                return solution.integral(times)

            result = fit(model, observe, times, amounts, {"alpha": 0.8, "D": 1}, {"alpha": (0, 1), "D": (0, None)})
            print(result)
    """
    parameters = Parameters(start, bounds)
    measurements = Measurements(times, values, sigma)
    tol = Adaptive(measurements.times, tol).tol
    if measurements.weighted.size < len(parameters.names):
        raise ValueError(f"{measurements.weighted.size} values cannot determine {len(parameters.names)} parameters")
    model, observe = with_all_parameters(model, observe, parameters.names)
    is_wanted = check_progress(progress)

    with ReducedModel() as reduced:
        options = {"method": method, "petsc_options": petsc_options}
        objective = Objective(model, observe, parameters, measurements, max(tol, _EXPLORING_TOL), options, reduced)
        at_start = np.ones(len(parameters.names))
        try:
            first = objective.at(at_start)
        except SolverError as error:
            raise SolverError(f"the solve fails at the start, {parameters.describe(at_start)}: {error}") from error
        with Progress(first.solution.problem.mesh.comm, is_wanted).bar("fit", None, " solves") as objective.advance:
            found = search(objective, first, tol)
    result = FitResult(objective, found)
    for message in (*found.end.point.warnings, *result.notes):
        warnings.warn(message, stacklevel=2)
    return result
