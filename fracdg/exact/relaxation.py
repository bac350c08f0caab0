"""E_{alpha, beta}(-lambda s) for very many lambda and s."""

from functools import lru_cache

import numpy as np
from pymittagleffler import mittag_leffler
from scipy import linalg, special
from scipy.interpolate import BSpline, make_interp_spline

from fracdg.arrays import Array

_REACH = 40.0  # of log z, either way; beyond it, (1 + z) E(-z) is constant to rounding
_ASYMPTOTIC = 1e4
_TOLERANCE = 1e-9


@lru_cache(maxsize=32)
def _table(alpha: float, beta: float) -> BSpline:
    z = np.exp(np.linspace(-_REACH, _REACH, 1601))
    powers = np.arange(1, 5)
    values = -((-z[:, None]) ** -powers) @ special.rgamma(beta - alpha * powers)
    near = z < _ASYMPTOTIC
    values[near] = np.real(mittag_leffler(-z[near].astype(complex), alpha, beta))
    return make_interp_spline(np.log(z), (1 + z) * values, k=7)


def relaxation(alpha: float, beta: float, z: Array) -> Array:
    """E_{alpha, beta}(-z) for z >= 0."""
    return _table(alpha, beta)(np.log(np.clip(z, np.exp(-_REACH), np.exp(_REACH)))) / (1 + z)


def skeleton(alpha: float, beta: float, lowest: float, highest: float) -> tuple[Array, list[BSpline]]:
    """A few lambda_r and functions w_r(log lambda) with E(-lambda s) = sum w_r E(-lambda_r s) on a range, for all s."""
    logs = np.linspace(np.log(lowest), np.log(2 * highest), 400)
    s = np.geomspace(1e-4 / highest, 1e4 / lowest, 400)
    # The weight keeps gradients accurate too.
    weights = np.exp((logs - logs[0]) / 4)
    samples = relaxation(alpha, beta, np.outer(s, np.exp(logs))) * weights
    samples /= np.maximum(np.abs(samples).max(axis=1, keepdims=True), 1e-4)
    triangle, order = linalg.qr(samples, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(np.diag(triangle)) > _TOLERANCE * abs(triangle[0, 0]))
    mix = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank])[:, np.argsort(order)]
    mix *= weights[order[:rank], None] / weights
    return np.exp(logs[order[:rank]]), [make_interp_spline(logs, row, k=7) for row in mix]
