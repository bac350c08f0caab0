"""The scalar problems of the modes, R (k_M * y) + lambda R (k_K * y) = g, for many eigenvalues lambda at once.

They form a system with diagonal matrices, which steps like any other. For the paper's piecewise constants a run may
have millions of steps, and there the triangular system y_n + lambda sum_j a_nj y_j = g_n is solved in larger pieces.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import fft

from fracdg.algebra.dense import DenseSystem
from fracdg.algebra.loads import ProductLoad
from fracdg.algebra.matrices import DiagonalMatrix
from fracdg.algebra.system import Term
from fracdg.errors import SolverError
from fracdg.stepping.march import March
from fracdg.stepping.observer import Observer
from fracdg.stepping.outcome import StoppedError
from fracdg.support.arrays import CACHE_FLOATS, Array
from fracdg.support.parallel import together
from fracdg.support.progress import Progress
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.history import ExponentialHistory
from fracdg.temporal.kernel import IDENTITY, Kernel

_WINDOW = 64  # steps. The modes are few, so longer windows than in stepping save Python's time.
_LAGS = 4096  # whose weights are formed at once, in a few megabytes
_FEWEST_MODES = 4  # in one batch of FFTs, which fills the processor's vector registers


def solve_modes(
    kernels: tuple[Kernel, Kernel],
    time_space: TimeSpace,
    eigenvalues: Array,
    series: Array,
    shapes: Array,
    comm: MPI.Comm,
    progress: Progress,
) -> Array:
    """y of shape (steps, q + 1, modes), for g = series @ shapes. Each rank solves for a share of the modes. Collective.

    `series` has shape (steps, q + 1, loads), and `shapes` (loads, modes).
    """
    first, stop = eigenvalues.size * np.array([comm.rank, comm.rank + 1]) // comm.size
    eigenvalues = eigenvalues[first:stop]
    shapes = shapes[:, first:stop]
    with together(comm), np.errstate(over="ignore", invalid="ignore"):
        if time_space.degree > 0:
            terms = [
                Term(kernels[0], DiagonalMatrix(0 * eigenvalues + 1)),
                Term(kernels[1], DiagonalMatrix(eigenvalues)),
            ]
            values = solve_coupled(terms, time_space, series, shapes, progress)
        elif time_space.is_uniform:
            values = _divide_series(_Recurrence(kernels, eigenvalues), time_space, series[:, 0], shapes, progress)[
                :, None
            ]
        else:
            values = _substitute(_Recurrence(kernels, eigenvalues), time_space, series[:, 0] @ shapes, progress)[
                :, None
            ]
        if not np.isfinite(values).all():
            raise SolverError("the solution overflows")
    return values if comm.size == 1 else np.concatenate(comm.allgather(values), axis=2)


def solve_coupled(
    terms: Sequence[Term], time_space: TimeSpace, series: Array, shapes: Array, progress: Progress
) -> Array:
    """As `solve_modes` on one rank, for any small matrices."""
    zeros = np.zeros(shapes.shape[1])
    system = DenseSystem(terms, [ProductLoad(lambda *_: series, {IDENTITY: shapes})], zeros, zeros)
    march = March(system, "exponential", time_space, np.arange(time_space.steps), Observer(progress))
    try:
        return march.finish("modal").trajectory.coefficients
    except StoppedError as stop:
        raise SolverError(str(stop)) from None


class _Recurrence:
    """Degree 0: local_n y_n + factor sum_j a_nj y_j = g_n, since only one of the two kernels has a history."""

    def __init__(self, kernels: tuple[Kernel, Kernel], eigenvalues: Array) -> None:
        self._is_paper_form = kernels[0] is IDENTITY
        self._eigenvalues = eigenvalues
        self.kernel = kernels[1] if self._is_paper_form else kernels[0]
        self.factor = eigenvalues if self._is_paper_form else np.ones(eigenvalues.size)

    def local(self, lengths: Array) -> Array:
        """Shape (steps, modes)."""
        return (
            np.ones((lengths.size, self.factor.size)) if self._is_paper_form else np.outer(lengths, self._eigenvalues)
        )


def _substitute(recurrence: _Recurrence, time_space: TimeSpace, right: Array, progress: Progress) -> Array:
    """On any grid: forward substitution within each window. `right` and y have shape (steps, modes)."""
    factor = recurrence.factor
    history = ExponentialHistory(recurrence.kernel, time_space, factor.size, _WINDOW)
    values = np.zeros_like(right)
    with progress.bar("modal", time_space.steps) as advance:
        for window in history.windows():
            steps = slice(window.start, window.stop)
            weights = history.near(window)[:, 0]
            diagonal = recurrence.local(time_space.lengths[steps]) + np.diagonal(weights)[:, None] * factor
            known = right[steps] - factor * history.past(window)[:, 0]
            earlier = np.tril(weights, -1)
            # Row by row, what is known gives way to factor times y. That takes only two calls for a step.
            rows = known.copy()
            for row, gain, signed in zip(rows, factor / diagonal, np.eye(len(window)) - earlier, strict=True):
                np.multiply(signed.dot(rows), gain, row)
            values[steps] = (known - earlier @ rows) / diagonal
            history.update(window, values[steps, None])
            advance(len(window))
    return values


def _divide_series(
    recurrence: _Recurrence, time_space: TimeSpace, series: Array, shapes: Array, progress: Progress
) -> Array:
    """On a uniform grid: y = g / (local + factor a) in generating functions. Shape (steps, modes)."""
    steps = time_space.steps
    blocks = [recurrence.kernel.blocks(time_space.points, rows, range(1), 0) for rows in time_space.windows(_LAGS)]
    weights = np.concatenate(blocks).ravel()
    local = recurrence.local(time_space.lengths[:1])[0]
    is_constant = (series == series[0]).all()
    length = fft.next_fast_len(2 * steps - 1, real=True)
    spectra = None if is_constant else fft.rfft(series.T, length)
    values = np.empty((steps, local.size))
    count = max(_FEWEST_MODES, CACHE_FLOATS // steps)
    with progress.bar("modal", steps) as advance:
        for first in range(0, local.size, count):
            part = slice(first, first + count)
            inverse = _reciprocal_series(weights, local[part, None], recurrence.factor[part, None])
            if spectra is None:
                values[:, part] = (series[0] @ shapes[:, part]) * np.cumsum(inverse, axis=1).T
            else:
                product = fft.rfft(inverse, length) * (shapes[:, part].T @ spectra)
                values[:, part] = fft.irfft(product, length)[:, :steps].T
        advance(steps)
    return values


def _reciprocal_series(weights: Array, local: Array, factor: Array) -> Array:
    """The power series 1 / (local + factor a), one in each row. Each step of Newton's iteration doubles its length."""
    lengths = [weights.size]
    while lengths[-1] > 1:
        lengths.append((lengths[-1] + 1) // 2)
    inverse = 1 / (local + factor * weights[0])
    for length in reversed(lengths[:-1]):
        known = inverse.shape[1]
        size = fft.next_fast_len(length, real=True)
        spectrum = fft.rfft(inverse, size)
        # The product wraps around only into its first terms, which are known to be 1, 0, 0, ...
        defect = factor * fft.irfft(spectrum * fft.rfft(weights[:length], size), size)[:, known:length]
        correction = fft.irfft(spectrum * fft.rfft(defect, size), size)[:, : length - known]
        inverse = np.hstack([inverse, -correction])
    return inverse
