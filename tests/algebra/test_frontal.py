"""The frontal factorisation, against SuperLU, and as the solver of a run."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx.mesh import CellType, create_unit_square
from scipy import sparse, spatial
from scipy.sparse.linalg import spsolve

from fracdg import Problem, TimeGrid, solve
from fracdg.algebra import fronts, presets
from fracdg.algebra.dissection import dissect
from fracdg.algebra.frontal import FrontalFactors

RANDOM = np.random.default_rng(0).random((2, 1500))
CLOUDS = {
    "grid": np.mgrid[:37, :41].reshape(2, -1) / 40,
    "strip": np.mgrid[:400, :3].reshape(2, -1) * 1.0,
    "scattered": RANDOM,
    "graded": (RANDOM - 0.5) * np.linalg.norm(RANDOM - 0.5, axis=0) ** 2,
    "one leaf": RANDOM[:, :10],
}


def edge_matrix(points, is_symmetric):
    triangles = spatial.Delaunay(points.T).simplices
    ends = (triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    edges = sparse.coo_array((np.random.default_rng(1).random(triangles.size), ends)).tocsr()
    edges = edges + (1 if is_symmetric else 0.3) * edges.T
    return sparse.csr_array(sparse.diags_array(edges.sum(axis=1) + 1e-3) - edges)


def assert_solves(matrix, points, is_symmetric):
    right = np.random.default_rng(2).standard_normal(matrix.shape[0])
    expected = spsolve(matrix, right)
    values = FrontalFactors(fronts.plan_fronts(matrix, points), matrix, is_symmetric).solve(right)
    assert np.linalg.norm(values - expected) <= 1e-11 * np.linalg.norm(expected)


@pytest.fixture
def any_plan(monkeypatch):
    monkeypatch.setattr(fronts, "_LARGEST_LEVEL", np.inf)
    monkeypatch.setattr(fronts, "_LARGEST_TOTAL", np.inf)


@pytest.fixture
def frontal_solves(monkeypatch, any_plan):
    """Small problems take the solver of large ones. The list grows with each of its solves."""
    monkeypatch.setattr(presets, "_SMALL", 0)
    monkeypatch.setattr(presets, "_UNKNOWNS_PER_SOLVE", 1)
    solves = []
    original = FrontalFactors.solve
    monkeypatch.setattr(FrontalFactors, "solve", lambda *arguments: solves.append(1) or original(*arguments))
    return solves


@pytest.mark.usefixtures("any_plan")
@pytest.mark.parametrize("is_symmetric", [True, False])
@pytest.mark.parametrize("cloud", CLOUDS)
def test_it_agrees_with_sparse_elimination(cloud, is_symmetric):
    assert_solves(edge_matrix(CLOUDS[cloud], is_symmetric), CLOUDS[cloud], is_symmetric)


@pytest.mark.usefixtures("any_plan")
@pytest.mark.parametrize("points", [RANDOM[:, 300:600], np.zeros((3, 300))], ids=["unrelated", "coincident"])
def test_the_coordinates_decide_only_the_cost(points):
    assert_solves(edge_matrix(RANDOM[:, :300], False), points, False)


@pytest.mark.usefixtures("any_plan")
def test_bodies_that_are_not_coupled():
    one = edge_matrix(RANDOM[:, :200], True)
    matrix = sparse.csr_array(sparse.block_diag([one, one, sparse.eye_array(1)]))
    assert_solves(matrix, np.hstack([RANDOM[:, :200], RANDOM[:, :200] + 2, [[9], [9]]]), True)


def test_a_grid_is_cut_along_its_shortest_line():
    depths, _ = dissect(edge_matrix(CLOUDS["grid"], True), CLOUDS["grid"] * [[1000], [1]])
    assert np.count_nonzero(depths == 0) == 37


def test_a_poor_dissection_is_refused():
    assert fronts.plan_fronts(edge_matrix(RANDOM, True), RANDOM[:, ::-1]) is None


def final_values(method, cell_type=CellType.triangle, petsc_options=None, **model):
    mesh = create_unit_square(MPI.COMM_SELF, 24, 20, cell_type)
    problem = Problem(mesh, 0.7, initial=lambda x: x[0] ** -0.4, **model)
    return solve(problem, TimeGrid.graded(1, 40, 2), method=method, petsc_options=petsc_options).at(1.0).x.array


@pytest.mark.parametrize("method", ["modal", "direct"])
@pytest.mark.parametrize("case", [{}, {"velocity": [3, 1]}, {"cell_type": CellType.quadrilateral}], ids=str)
def test_a_run_agrees_with_one_by_petsc(method, case, frontal_solves):
    expected = final_values("direct", petsc_options={"pc_type": "lu"}, **case)
    assert not frontal_solves
    np.testing.assert_allclose(final_values(method, **case), expected, rtol=0, atol=1e-8)
    assert frontal_solves


@pytest.mark.parametrize("error", [1e-11, 1e-3, np.nan])
def test_inaccurate_factors_do_no_harm(error, frontal_solves, monkeypatch):
    expected = final_values("direct", petsc_options={"pc_type": "lu"})
    original = FrontalFactors.solve
    monkeypatch.setattr(FrontalFactors, "solve", lambda *arguments: (1 + error) * original(*arguments))
    np.testing.assert_allclose(final_values("direct"), expected, rtol=0, atol=1e-10)
    assert frontal_solves
