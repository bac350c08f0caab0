"""Coarse versions of the experiments on the square, the cube and other convex domains."""

import experiment1
import experiment2
import experiment3
import experiment5
import pytest
from studies import Size, in_space, in_time, unit_box

SIZES = {2: Size(2, 64, 65536, 2, 32), 3: Size(3, 24, 65536, 2, 8)}
# On so few cells and steps, and with the theorems' logarithms, an order is still this far below its limit.
SHORTFALL = {2: 0.25, 3: 0.45}


def assert_orders(study, limits, dimension):
    for name, limit in limits.items():
        assert limit - SHORTFALL[dimension] < study.orders[name][-1] < limit + 0.35, study


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("problem", "alpha", "limits"),
    [
        (experiment1.problem, 0.8, {"E1": 2, "E2": 1.25, "E3": 1}),
        (experiment2.problem, 0.5, {"E1": 2, "E2": 2}),
        (experiment3.problem, 0.8, {"E1": 1.25}),
    ],
)
def test_in_space(dimension, problem, alpha, limits):
    study = in_space(SIZES[dimension], "", problem, alpha, experiment1.NORMS[: len(limits)])
    assert_orders(study, limits, dimension)


@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize(
    ("problem", "limits"),
    [
        (experiment1.problem, {"E1": 1, "E2": 0.5, "E3": 0.5}),
        (experiment2.problem, {"E1": 1, "E2": 1}),
        (experiment3.problem, {"E1": 0.5}),
    ],
)
def test_in_time(dimension, problem, limits):
    assert_orders(in_time(SIZES[dimension], "", problem, 0.8, experiment1.NORMS[: len(limits)]), limits, 2)


@pytest.mark.parametrize(
    ("problem", "mesh"),
    [
        (experiment5.point_singularity, unit_box),
        (experiment5.jump, unit_box),
        (experiment5.singular_face, experiment5.polytope),
    ],
)
def test_other_data_and_domains(problem, mesh):
    assert_orders(in_space(SIZES[2], "", problem, 0.3, ["L2"], mesh=mesh), {"E1": 2}, 2)
