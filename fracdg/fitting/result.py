"""What `fit` returns."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from fracdg.fitting.diagnosis import bounds_reached, diagnose
from fracdg.fitting.objective import Objective
from fracdg.fitting.search import Search
from fracdg.summaries import fit_summary
from fracdg.support.arrays import Array

_ERROR_DIGITS = 3  # A value is printed down to the last of them.
_MOST_DIGITS = 10


class FitResult:
    """The result of `fit`. It prints as a table, and is equal on all ranks.

    With n values and p parameters, SSE is the sum of the squares of the residuals over their sigma.

    Attributes:
        values: {name: fitted value}.
        errors: {name: one standard error}. It is infinite for a parameter that the data do not determine at all.
        covariance: s^2 (J^T J)^-1 with s^2 = SSE / (n - p), of shape (p, p) and in the order of `start`.
        correlations: those of the parameters, in the same shape.
        residuals: the measured values less the fitted ones, in their shape and units, with NaN where one is missing.
        fitted: what `observe` gives at the fitted values.
        rms: the root mean square of the residuals.
        aic: Akaike's criterion n log(SSE / n) + 2 p. Of two models for the same data, the lower is the better.
        solution: the `Solution` at the fitted values.
        converged: whether the search reached a minimum.
        on_bounds: the names of the parameters that end on a bound.
        notes: one sentence for each reason to doubt the values or their errors. Each is given as a warning too.
        solves: how many times the model was solved.
    """

    def __init__(self, objective: Objective, search: Search) -> None:
        parameters = objective.parameters
        end = search.end
        self._measurements = objective.measurements
        count, unknown = end.jacobian.shape
        self.values = parameters.by_name(end.point.values)

        is_free = ~end.is_undetermined & (count > unknown)
        inverse = end.inverse_normal_matrix * np.outer(is_free, is_free)
        roots = np.sqrt(np.where(is_free, np.diag(inverse), 1))
        self.correlations: Array = np.where(np.eye(unknown, dtype=bool), 1, inverse / np.outer(roots, roots))
        errors = is_free * end.scatter * roots * end.slopes
        self.covariance: Array = self.correlations * np.outer(errors, errors) + np.diag(np.where(is_free, 0, np.inf))
        errors[~is_free] = np.inf
        self.errors = parameters.by_name(errors)

        self.solution = end.point.solution
        self.fitted = end.point.observed
        self.residuals: Array = self._measurements.values - self.fitted
        self.rms = math.hypot(*self.residuals[self._measurements.is_present]) / math.sqrt(count)
        norm = math.hypot(*end.residuals)
        self.aic = count * (2 * math.log(norm) - math.log(count)) + 2 * unknown if norm else -math.inf
        self.converged = search.has_converged
        self.on_bounds = [name for name, side in zip(parameters.names, bounds_reached(search), strict=True) if side]
        self.notes = diagnose(objective, search, errors)
        self.solves = objective.solves

    def plot(self, path: str | os.PathLike[str] | None = None, *, labels: Sequence[str] | None = None) -> Any:
        """Draw the data and the model over time, with the residuals below. Collective; rank 0 draws.

        Args:
            path: a .png, .jpg, .pdf or .svg file. Without one, rank 0 gets the Matplotlib figure, and the others None.
            labels: a name for each column of the values.
        """
        from fracdg.pictures.fit_chart import plot_fit  # Most fits draw nothing, and should not pay for the import.

        measurements = self._measurements
        sigma = measurements.sigma if measurements.has_sigma else None
        statements = (f"{name} = {' ± '.join(self._printed(name))}" for name in self.values)
        title = ",  ".join(statement.replace(" ", "\N{NO-BREAK SPACE}") for statement in statements)
        title += "" if self.converged else "  (not converged)"
        comm = self.solution.problem.mesh.comm
        return plot_fit(comm, path, measurements.times, measurements.values, self.fitted, sigma, labels, title)

    def __repr__(self) -> str:
        names = list(self.values)
        rows = [["parameter", "value", "standard error", *(names if len(names) > 1 else [])]]
        for name, correlations in zip(names, self.correlations, strict=True):
            shown = [f"{value:.3f}" for value in correlations] if len(names) > 1 else []
            rows.append([name, *self._printed(name), *shown])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows]
        if len(names) > 1:
            lines.insert(0, " " * (sum(widths[:3]) + 6) + "correlations")
        return "\n".join([*lines, self._state(), *(f"Note: {note}." for note in self.notes)])

    def _repr_markdown_(self) -> str:
        return fit_summary({name: self._printed(name) for name in self.values}, self._state(), self.notes)

    def _state(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"{self._measurements.weighted.size} values, rms {self.rms:.4g}, AIC {self.aic:.1f}, {state}"

    def _printed(self, name: str) -> tuple[str, str]:
        value = self.values[name]
        error = self.errors[name]
        digits = _ERROR_DIGITS + 1
        if value and error < math.inf:
            leading = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) if error else _MOST_DIGITS
            digits = min(max(leading, 0) + _ERROR_DIGITS, _MOST_DIGITS)
        return f"{value:#.{digits}g}".rstrip("."), f"{error:#.{_ERROR_DIGITS}g}".rstrip(".")
