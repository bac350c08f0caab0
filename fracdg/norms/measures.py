"""The three norms in time, of a function whose norm in space is the Euclidean one."""

import numpy as np

from fracdg.arrays import Array
from fracdg.norms.operands import Series
from fracdg.quadrature.legendre import legendre, lobatto
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.history import ExponentialHistory
from fracdg.temporal.kernel import INTEGRAL, Kernel


def squares(norm: str, kernel: Kernel, space: TimeSpace, series: Series, width: int, window: int) -> Array:
    """An array that adds up over parts of the domain, and whose largest entry is then the square of the norm."""
    if norm == "energy":
        return np.array([_energy(kernel, space, series, width, min(window, 128 // space.size))])
    windows = [range(first, min(first + window, space.steps)) for first in range(0, space.steps, window)]
    if norm == "L2":
        weights = 1 / (2 * np.arange(space.size) + 1)
        return np.array([np.concatenate([_row_squares(series(part)) @ weights for part in windows]) @ space.lengths])
    places = lobatto(4 * space.size)[0] if space.degree > 1 else np.linspace(1, 0, space.size)
    return np.concatenate([_row_squares(legendre(places, space.degree) @ series(part)) for part in windows])


def _row_squares(values: Array) -> Array:
    return np.einsum("njc,njc->nj", values, values)


def _energy(kernel: Kernel, space: TimeSpace, series: Series, width: int, window: int) -> float:
    """The integral of e . (I^alpha e)'. The Radau projection of I^alpha e has all that this needs."""
    history = ExponentialHistory(kernel, space, width, window)
    # From R I^alpha e, less its value at the start of the step, to the step's moments of the derivative.
    moments = np.linalg.inv(INTEGRAL.own_block(1.0, space.degree)) / (2 * np.arange(space.size) + 1)[:, None]
    result, last = 0.0, np.zeros((1, width))
    for part in history.windows():
        values = series(part)
        integrals = history.apply(part, values)
        ends = integrals.sum(axis=1)
        integrals[:, 0] -= np.concatenate([last, ends[:-1]])
        result += float(np.einsum("ij,nic,njc->", moments, values, integrals))
        last = ends[-1:]
    return result
