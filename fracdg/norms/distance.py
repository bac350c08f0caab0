"""The distance between a solution and a reference."""

import reprlib
from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdg import checks
from fracdg.arrays import Array
from fracdg.data import check_space_time_data, is_function
from fracdg.exact.series import ExactSeries
from fracdg.norms.formulas import Eigenseries, Formula, resolving_space
from fracdg.norms.measures import squares
from fracdg.norms.operands import Computed, Operand
from fracdg.norms.sampling import Samples, quadrature
from fracdg.parallel import shared_cores, together, total, triangular_factor
from fracdg.solution import Solution
from fracdg.spatial.geometry import Geometry
from fracdg.spatial.points import check_same_ranks
from fracdg.temporal.grid import TimeSpace, merged_points
from fracdg.temporal.kernel import Kernel

_POINTS = 2**15  # in one chunk of the mesh
_FLOATS = 2**18  # in one window of samples
_CROSSING_DEGREE = {1: 120, 2: 12, 3: 6}  # added where cells are cut by those of the other mesh
_EXACT_DEGREE = {1: 20, 2: 4, 3: 2}  # added against an exact solution


def error(solution: Solution, reference: Any, norm: str = "L2") -> float:
    """The norm of e = solution - reference over space and time. Collective.

    "L2" is the norm of L2(0, T; L2), "Linf" that of Linf(0, T; L2), and "energy" the square root of the integral
    of a(e, D^(1-alpha) e), where a is the bilinear form of the problem's operator. The reference is another
    solution on any mesh and grid, an `ExactSeries`, a function u(x, t), or a number.
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a fracdg.Solution, got {reprlib.repr(solution)}")
    problem, comm = solution.problem, solution.problem.mesh.comm
    with together(comm):
        energy = checks.choice("norm", norm, ("L2", "Linf", "energy")) == "energy"
        first = _computed("solution", solution)
        if not (isinstance(reference, Solution) or is_function(reference) or checks.is_number(reference)):
            raise TypeError(f"reference must be a Solution, u(x, t) or a number, got {reprlib.repr(reference)}")
        other = _computed("reference", reference) if isinstance(reference, Solution) else None
        space = resolving_space(first.trajectory.space) if other is None else _common_space(first, other)
    with shared_cores(comm):
        if other is not None:
            second: Operand = other
            chunks = _common_samples(solution, reference, first, other, energy)
        else:
            second = _exact(reference, first.geometry, space)
            degree = 2 * problem.space_degree + _EXACT_DEGREE[first.geometry.dimension]
            chunks = quadrature(problem, first.geometry, energy, degree, _POINTS)
        return _norm(comm, norm, Kernel(problem.alpha), space, first, second, chunks)


def _exact(reference: Any, geometry: Geometry, space: TimeSpace) -> Operand:
    if isinstance(reference, ExactSeries):
        return Eigenseries(reference, geometry, space)
    check_space_time_data("reference", reference)
    return Formula(reference if callable(reference) else lambda x, t: reference, geometry, space)


def _computed(name: str, solution: Solution) -> Computed:
    trajectory = solution._trajectory
    if trajectory.kept.size < trajectory.space.steps:
        raise ValueError(f"{name} must have all its steps for a norm over time; solve it without `save`")
    return Computed(solution._space, solution._geometry, trajectory)


def _common_space(first: Computed, second: Computed) -> TimeSpace:
    check_same_ranks("reference", first.geometry, second.geometry)
    dimensions = [(side.geometry.dimension, side.geometry.mesh.geometry.dim) for side in (first, second)]
    if dimensions[0] != dimensions[1]:
        raise ValueError(f"solution and reference must have meshes of the same dimensions, got {dimensions}")
    one, other = first.trajectory.space, second.trajectory.space
    if abs(one.end - other.end) > 1e-12 * one.end:
        raise ValueError(f"solution and reference must end at the same time, got {one.end:g} and {other.end:g}")
    return TimeSpace(merged_points(one.points, other.points), max(one.degree, other.degree))


def _common_samples(
    solution: Solution, reference: Solution, first: Computed, second: Computed, energy: bool
) -> Iterable[Samples]:
    """Quadrature on the finer mesh."""
    counts = [side.geometry.mesh.topology.index_map(side.geometry.dimension).size_global for side in (first, second)]
    finer, coarser = (solution, second) if counts[0] >= counts[1] else (reference, first)
    degree = 2 * max(solution.problem.space_degree, reference.problem.space_degree)
    if first.geometry.mesh is not second.geometry.mesh:
        trial = next(quadrature(finer.problem, finer._geometry, False, 6, _POINTS // 4))
        if not coarser.resolves(trial):
            degree += _CROSSING_DEGREE[first.geometry.dimension]
    return quadrature(finer.problem, finer._geometry, energy, degree, _POINTS)


def _norm(
    comm: MPI.Comm,
    norm: str,
    kernel: Kernel,
    space: TimeSpace,
    first: Operand,
    second: Operand,
    chunks: Iterable[Samples],
) -> float:
    def window(width: int) -> int:
        return max(8, _FLOATS // (max(width, 1) * space.size))

    def factored() -> Array:
        """A QR factorisation of both bases gives coordinates in which the norm in space is Euclidean."""
        factors = [np.linalg.qr(np.hstack([first.basis(chunk), -second.basis(chunk)]), mode="r") for chunk in chunks]
        factor = triangular_factor(comm, np.concatenate(factors))
        mine, one, other = factor[comm.rank :: comm.size].T, first.series(space), second.series(space)

        def difference(part: range) -> Array:
            both = np.concatenate([one(part), other(part)], axis=2)
            return (both.reshape(len(part) * space.size, -1) @ mine).reshape(len(part), space.size, mine.shape[1])

        return squares(norm, kernel, space, difference, mine.shape[1], window(len(factor)))

    def expanded(chunk: Samples) -> Array:
        one, other = first.sampled(space, chunk), second.sampled(space, chunk)
        width = chunk.factors.shape[0] * chunk.factors.shape[1]
        steps = window(comm.allreduce(width, MPI.MAX))
        return squares(norm, kernel, space, lambda part: one(part) - other(part), width, steps)

    local = factored() if first.is_factored and second.is_factored else sum(map(expanded, chunks))
    return float(np.sqrt(total(comm, local).max(initial=0)))
