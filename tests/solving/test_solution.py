"""`Solution` and the norms."""

import contextlib
import gc

from mpi4py import MPI

import numpy as np
import pytest
import references
from dolfinx import fem
from helpers import COMM, METHODS, box, rough

import fracdg
from fracdg import Problem, TimeGrid

pytestmark = pytest.mark.parallel


def solved(cells=8, grid=None, dimension=1, **options):
    return fracdg.solve(Problem(box(dimension, cells), 0.6, initial=rough), grid or TimeGrid.uniform(1, 10), **options)


@pytest.mark.parametrize("method", METHODS)
def test_at_is_the_limit_from_the_left(method):
    solution = solved(method=method)
    np.testing.assert_allclose(solution.times, np.linspace(0, 1, 11))
    function = solution.at(0.3)
    assert isinstance(function, fem.Function)
    for t in (0.1 + 0.2, 0.25, 0.2001):
        np.testing.assert_array_equal(solution.at(t).x.array, function.x.array)
    assert solution.probe([0.5], [0.3001]) < solution.probe([0.5], [0.3])
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    nodal = solution.probe(np.linspace(0, 1, 9), 0.3)[0]
    np.testing.assert_allclose(function.x.array, nodal[np.rint(8 * x).astype(int)], atol=1e-14)


@pytest.mark.parametrize("method", METHODS)
def test_save_keeps_only_what_is_asked(method):
    full, saved = solved(method=method), solved(method=method, save=[1.0, 0.25])
    assert saved.times.tolist() == [0.25, 1.0]
    np.testing.assert_allclose(saved.probe([0.3, 0.9]), full.probe([0.3, 0.9], [0.25, 1]), rtol=1e-13)
    with pytest.raises(ValueError, match=r"t = 0\.5 was not kept"):
        saved.at(0.5)
    with pytest.raises(ValueError, match="without `save`"):
        fracdg.error(saved, full, "L2")


def test_stats():
    modal = solved(200, TimeGrid.uniform(1, 1000))
    assert modal.stats["method"] == modal.stats.method == "modal"
    assert 0 < modal.stats.solves < 40 and 0 < modal.stats.error_estimate < 1e-8 and modal.stats.basis_size < 40
    assert COMM.allgather(dict(modal.stats)) == [dict(modal.stats)] * COMM.size
    assert solved(method="exponential").stats.exponentials > 0


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_progress_bar(capsys, progress, shown):
    solved(method="direct", progress=progress)
    assert ("10/10" in capsys.readouterr().err) == (shown and COMM.rank == 0)


@pytest.mark.parametrize("methods", [("modal", "modal"), ("direct", "modal"), ("modal", "direct")])
@pytest.mark.parametrize(("cells", "tolerance"), [(6, 1e-10), (8, 5e-3)])
def test_norms_equal_the_plain_sums(methods, cells, tolerance):
    """On grids that are not nested, and on meshes that are or are not."""
    grids = TimeGrid.graded(1, 5, 2), TimeGrid.uniform(1, 37)
    coarse, fine = solved(cells, grids[0], method=methods[0]), solved(12, grids[1], method=methods[1])
    times, x = np.union1d(grids[0].points, grids[1].points), references.nodes(24)
    e = coarse.probe(x, times[1:]) - fine.probe(x, times[1:])
    mass, stiffness = references.matrices(24)
    squares, a = np.einsum("ni,ij,nj->n", e, mass, e), references.weights(0.6, times)
    energy = (np.diff(a, axis=0, prepend=0) * (e @ stiffness @ e.T)).sum()
    for norm, square in {"L2": squares @ np.diff(times), "Linf": squares.max(), "energy": energy}.items():
        assert fracdg.error(coarse, fine, norm) == pytest.approx(np.sqrt(square), rel=tolerance)
        assert fracdg.error(fine, coarse, norm) == pytest.approx(np.sqrt(square), rel=tolerance)


@pytest.mark.parametrize("dimension", [2, 3])
def test_norms_between_meshes_equal_those_on_one(dimension):
    """A function of the coarse space, taken as the initial value on the fine mesh, is the same function."""
    grid = TimeGrid([0, 1e-60])
    coarse = solved(3, grid, dimension)
    fine = fracdg.solve(Problem(box(dimension, 6), 0.6, initial=coarse.at(0)), grid)
    zero = fracdg.solve(Problem(coarse.problem.mesh, 0.6), grid)
    for norm in ("L2", "Linf", "energy"):
        assert fracdg.error(coarse, fine, norm) < 1e-10 * fracdg.error(coarse, zero, norm)


def test_many_solutions_share_their_communicators():
    """MPICH aborts when a process holds more than 2,048. Taking all but 140 first keeps this short."""
    problem, grid = Problem(box(1, 2), 0.5, initial=1), TimeGrid.uniform(1, 1)
    gc.collect()
    taken = []
    # Earlier tests may still hold some.
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 2048:
            taken.append(COMM.Dup())
    for _ in range(140):
        taken.pop().Free()
    try:
        solutions = [fracdg.solve(problem, grid, method="direct") for _ in range(160)]
        assert len({float(solution.probe([0.5], 1)[0, 0]) for solution in solutions}) == 1
    finally:
        for comm in taken:
            comm.Free()


def test_thousands_of_functions_share_their_communicators():
    solution = fracdg.solve(Problem(box(1, 8), 0.5, initial=1), TimeGrid.uniform(1, 2100))
    functions = [solution.at(t) for t in solution.times]
    peaks = [solution.problem.mesh.comm.allreduce(u.x.array.max(), max) for u in functions[1:]]
    np.testing.assert_allclose(peaks, solution.probe([0.5])[1:, 0], rtol=1e-12)
