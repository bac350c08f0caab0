"""A general f(x, t) as a short sum of products, by cross approximation.

With snapshot times t_l and pivot points x_l, f(x, t) = sum_l f(x, t_l) c_l(t), where c(t) solves
f(x_k, t) = sum_l f(x_k, t_l) c_l(t). Both factors are the user's own function, so quadrature still sees
every singularity.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from fracdg.arrays import Array
from fracdg.parallel import together, total

SpaceTimeFunction = Callable[[Array, float], Array]
"""From points (3, n) and a time to values (n,)."""

_TOLERANCE = 1e-11
_HIGHEST_RANK = 96
_SNAPSHOTS = 256
_FEWEST_CHECKS = 1024  # times at which the sum is checked, however few the steps
_CHECKED_SAMPLES = 2**25
_ATTEMPTS = 4
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Separation:
    times: Array
    pivots: Array
    """Shape (3, rank)."""
    cross: Array
    """f(x_k, t_l)."""

    def mix(self, at_pivots: Array) -> Array:
        """From f at the pivots (..., rank) to the time factors c (..., rank)."""
        if not self.times.size:
            return at_pivots
        scale = np.abs(self.cross).max(axis=0)
        flat = at_pivots.reshape(-1, self.times.size)
        return (lu_solve(lu_factor(self.cross / scale), flat.T, check_finite=False).T / scale).reshape(at_pivots.shape)


def separate(f: SpaceTimeFunction, shared: Array, own: Array, nodes: Array, comm: MPI.Comm) -> Separation | None:
    """None if the rank is high. Collective.

    The sum is fitted at the points `shared` (3, n), which all ranks know. It is checked in every step between
    the time `nodes`, at as many of each rank's `own` points as a fixed budget allows.
    """
    checked = _sample_times(nodes)
    spread = np.linspace(0, checked.size - 1, _SNAPSHOTS).astype(int)
    times = np.union1d(checked[spread], nodes[-1] * _GOLDEN ** np.arange(1, 64, 3))
    for _ in range(_ATTEMPTS):
        with together(comm):
            samples = np.array([f(shared, time) for time in times]).T
        fitted = comm.bcast(_cross(samples, times, nodes[-1]) if comm.rank == 0 else None)
        if fitted is None:
            return None
        rows, columns, floor = fitted
        separation = Separation(times[columns], shared[:, rows], samples[np.ix_(rows, columns)])
        with together(comm):
            misses = _misses(f, separation, own, checked, floor)
        if not total(comm, len(misses)):
            return separation
        misses = np.concatenate(comm.allgather(misses))
        misses = misses[np.linspace(0, len(misses) - 1, min(len(misses), 128)).astype(int)]
        shared, times = np.hstack([shared, misses[:, :3].T]), np.union1d(times, misses[:, 3])
    return None


def _sample_times(nodes: Array) -> Array:
    """A time in each step, and more in long ones, at places where no user would put a pole."""
    nodes = np.union1d(nodes, np.linspace(0, nodes[-1], _FEWEST_CHECKS + 1))
    places = 0.1 + 0.8 * (_GOLDEN * np.arange(1, nodes.size) % 1)
    is_step = np.diff(nodes) > 1e-9 * nodes[1:]
    return (nodes[:-1] + places * np.diff(nodes))[is_step]


def _cross(samples: Array, times: Array, end: float) -> tuple[list[int], list[int], float] | None:
    """Gaussian elimination with full pivoting: its rows and columns, and the size below which f is negligible."""
    if not np.isfinite(samples).all():
        return None
    sizes = np.abs(samples).max(axis=0, initial=0)
    floor = max(sizes @ np.diff(times, prepend=0) / end, np.finfo(float).tiny)
    rest = samples / np.maximum(sizes, floor)
    rows: list[int] = []
    columns: list[int] = []
    while len(rows) <= _HIGHEST_RANK:
        row, column = divmod(int(np.abs(rest).argmax()), len(times)) if rest.size else (0, 0)
        if not rest.size or abs(rest[row, column]) <= _TOLERANCE:
            return rows, columns, floor
        rows.append(row)
        columns.append(column)
        rest -= np.outer(rest[:, column] / rest[row, column], rest[row])
    return None


def _misses(f: SpaceTimeFunction, separation: Separation, own: Array, times: Array, floor: float) -> Array:
    """Rows (x, y, z, t) at which the sum is wrong."""
    available, rank = own.shape[1], separation.times.size
    misses = [np.zeros((0, 4))]
    if not available:
        return misses[0]
    count = min(available, max(32, _CHECKED_SAMPLES // times.size))
    turns = min(-(-available // count), times.size)
    order = np.random.default_rng(0).permutation(available)
    for turn in range(turns):
        x = own[:, order.take(np.arange(turn * count, (turn + 1) * count), mode="wrap")]
        snapshots = np.array([f(x, time) for time in separation.times]).reshape(rank, count)
        both, mine = np.hstack([separation.pivots, x]), times[turn::turns]
        for chunk in np.array_split(mine, -(-mine.size * count // 2**18)):
            values = np.array([f(both, time) for time in chunk]).reshape(chunk.size, rank + count)
            with np.errstate(all="ignore"):
                errors = np.abs(separation.mix(values[:, :rank]) @ snapshots - values[:, rank:])
                wrong = ~(errors.max(axis=1) <= 100 * _TOLERANCE * np.maximum(np.abs(values).max(axis=1), floor))
            misses.append(np.column_stack([x.T[errors[wrong].argmax(axis=1)], chunk[wrong]]))
    return np.concatenate(misses)
