"""Tabulated data in time."""

import numpy as np
from numpy.typing import ArrayLike

from fracdg.quadrature.legendre import gauss, legendre
from fracdg.support import checks
from fracdg.support.arrays import Array

KINDS = ("linear", "step")


class Series:
    """A function of time that is given by a table. It is integrated exactly, however close its times are.

    It serves as the time part of a `Separable`, and alone as a source or a boundary value that is uniform in space.
    Before the first time it has the first value, and after the last time the last value.

    Args:
        times: times that increase.
        values: one value for each time.
        kind: "linear" joins the values by straight lines, and "step" holds each value until the next time.

    Example:
        A dose of 1 in the minute after 08:00, in seconds::

            dose = Series([0, 28800, 28860], [0, 1 / 60, 0], kind="step")
            problem = Problem(mesh, 0.7, source=dose)
    """

    def __init__(self, times: ArrayLike, values: ArrayLike, kind: str = "linear") -> None:
        self._times = checks.time_list("the times of Series", times)
        self._values = np.atleast_1d(checks.reals("the values of Series", values))
        self._kind = checks.choice("the kind of Series", kind, KINDS)
        if self._values.shape != self._times.shape:
            raise ValueError(
                f"Series needs one value for each of its {self._times.size} times, got shape {self._values.shape}"
            )
        gaps = np.diff(self._times)
        if (gaps <= 0).any():
            n = int(np.argmax(gaps <= 0)) + 1
            advice = "; for jumps, use kind='step'" if gaps[n - 1] == 0 and kind == "linear" else ""
            raise ValueError(
                f"the times of Series must increase, but times[{n}] = {self._times[n]} follows "
                f"{self._times[n - 1]}{advice}"
            )
        self._times.flags.writeable = False
        self._values.flags.writeable = False

    @property
    def times(self) -> Array:
        """The times of the table, read-only."""
        return self._times

    @property
    def values(self) -> Array:
        """The values of the table, read-only."""
        return self._values

    @property
    def kind(self) -> str:
        """How the values are joined, which is "linear" or "step"."""
        return self._kind

    @property
    def breaks(self) -> Array:
        """The times at which it jumps or may have a kink."""
        changes = self._values[1:] != self._values[:-1]
        is_break = np.append(False, changes)
        if self._kind == "linear":
            is_break |= np.append(changes, False)
        return self._times[is_break]

    def __call__(self, t: ArrayLike) -> Array:
        """Its values at a time or an array of times. At a jump it has the later value."""
        if self._kind == "linear":
            return np.interp(np.asarray(t, float), self._times, self._values)
        return self._values[np.maximum(np.searchsorted(self._times, np.asarray(t, float), "right") - 1, 0)]

    def __repr__(self) -> str:
        return f"<Series of {self._times.size} {self._kind} values from t = {self._times[0]:g} to {self._times[-1]:g}>"


def series_projection(series: Series, nodes: Array, degree: int) -> Array:
    """The Legendre coefficients (steps, degree + 1, 1) of a series' L2 projection on the steps between the nodes.

    On the step (a, b) they are c_j = (2 j + 1) int_0^1 f(a + s (b - a)) P_j(s) ds. The series is linear on each piece
    between the nodes and its own times, so a Gauss rule on those pieces is exact. The rule works in the coordinate of
    each piece, since the floating-point numbers in a very short piece are too few to hold its points.
    """
    first, last = np.searchsorted(series.times, [nodes[0], nodes[-1]])
    edges = np.union1d(nodes, series.times[first:last])
    left = series(edges[:-1])
    right = series(edges[1:]) if series.kind == "linear" else left
    step = np.searchsorted(nodes, edges[:-1], "right") - 1
    length = np.diff(nodes)[step]
    fraction = np.diff(edges) / length
    offset = (edges[:-1] - nodes[step]) / length

    moments = np.zeros((step.size, degree + 1))
    for point, weight in zip(*gauss((degree + 3) // 2), strict=True):
        values = (1 - point) * left + point * right
        moments += (weight * fraction * values)[:, None] * legendre(offset + fraction * point, degree)
    by_step = np.add.reduceat(moments, np.searchsorted(edges, nodes[:-1]))
    return (by_step * (2 * np.arange(degree + 1) + 1))[..., None]
