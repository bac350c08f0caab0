"""The verdict on a result of fracdg."""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.legendre import legvander

from hard_problems.assembly import System
from hard_problems.inversion import exact_in_time, initial_norm
from hard_problems.scheme import exact_on_grid

# All of these are relative to the largest L2 norm of the solution.
GRID_TOLERANCE = 1e-8
# An estimate need not cover an error below this.
ROUNDING = 1e-11
# A reference that is less certain than this decides nothing, and the problem counts as failed.
DOUBTFUL = 1e-11

FAULTS = ("outside tolerance", "estimate too low", "doubtful reference", "crashed")


@dataclass(frozen=True)
class Result:
    """What fracdg gave: the values (nodes, compared times) and statistics, a SolverError's message, or a crash."""

    values: np.ndarray | None = None
    stats: dict = field(default_factory=dict)
    refusal: str | None = None
    crash: str | None = None


@dataclass(frozen=True)
class Verdict:
    findings: tuple[str, ...]
    """Any of FAULTS, "SolverError", "fell back" and "no estimate"."""
    summary: str
    errors: np.ndarray | None = None
    """At each compared time."""
    share_of_tolerance: float = 0.0

    @property
    def faults(self):
        return [finding for finding in self.findings if finding in FAULTS]


def judge(case, result):
    if result.crash is not None:
        return Verdict(("crashed",), result.crash)
    if result.refusal is not None:
        return Verdict(("SolverError",), result.refusal)

    timing = case.timing
    system = System(case)
    values, uncertainty, largest = reference(system, timing)
    distances = system.norms(result.values - values)
    tolerance = timing.tol or GRID_TOLERANCE
    estimate = result.stats["error_estimate"]
    allowed = tolerance if estimate is None else min(tolerance, max(estimate, ROUNDING))
    if timing.tol is not None and max(distances.max() / allowed, uncertainty / DOUBTFUL) > largest:
        # The norm may peak between the times seen so far. Searching is costly, and can only acquit.
        largest = max(largest, _peak_norm(system, timing.times))
    largest = max(largest, np.finfo(float).tiny)
    errors = distances / largest
    uncertainty /= largest
    error = errors.max()

    # Each test is written so that NaN fails it.
    checks = {
        "outside tolerance": not error + uncertainty <= tolerance,
        "estimate too low": estimate is not None and error > ROUNDING and not estimate >= error - uncertainty,
        "doubtful reference": not uncertainty <= DOUBTFUL,
        "fell back": timing.method == "auto" and result.stats["method"] != "modal",
        "no estimate": estimate is None,
    }
    summary = (
        f"error {error:.2e}, tolerance {tolerance:.1e}, estimate {'None' if estimate is None else f'{estimate:.2e}'}, "
        f"reference within {uncertainty:.0e}, by {result.stats['method']}"
    )
    return Verdict(tuple(name for name, holds in checks.items() if holds), summary, errors, error / tolerance)


def reference(system, timing):
    """The values (nodes, compared times), their uncertainty in L2, and a lower bound of the largest L2 norm."""
    if timing.tol is not None:
        values, uncertainty = exact_in_time(system, timing.times)
        return values, uncertainty.max(), max(system.norms(values).max(), initial_norm(system))
    coefficients, uncertainty = exact_on_grid(system, timing.times, timing.degree)
    # The ends of the steps, their middles, and more places at which the norm of a polynomial may peak.
    places = [1, 0, -1, -0.5, 0.5] if timing.degree else [1]
    samples = np.einsum("xnj,pj->xpn", coefficients, legvander(places, timing.degree))
    return samples[:, :2].reshape(system.size, -1), uncertainty, system.norms(samples).max()


def _peak_norm(system, times):
    """The largest L2 norm at the breaks of the signals, between and after them, and twice in each decade of the run."""
    end = times[-1]
    first = times[0] / 1e3
    samples = [np.geomspace(first, end, 2 + int(2 * np.log10(end / first)))]
    for load in system.loads:
        if load.signal is not None:
            knots = load.signal.times
            samples.append((knots[:-1, None] + np.diff(knots)[:, None] * np.arange(1, 9) / 8).ravel())
            samples.append(knots[1:])
            # With an order above 1, the solution goes on rising after a pulse has ended.
            samples.append((knots[1:, None] + np.diff(knots)[:, None] * 2.0 ** np.arange(8)).ravel())
    samples = np.unique(np.concatenate(samples))
    values, uncertainty = exact_in_time(system, samples[samples <= end])
    return (system.norms(values) - uncertainty).max()
