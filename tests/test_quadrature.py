"""Loads of rough data, against closed forms."""

import math

import numpy as np
import pytest
import references
from helpers import box
from scipy.integrate import quad

import fracdg
from fracdg import Flux, Problem, TimeGrid

pytestmark = pytest.mark.parallel
INSTANT = TimeGrid([0, 1e-30])


def mass_of(data, dimension, cells, tensor_cells=False, degree=1):
    mesh = box(dimension, cells, tensor_cells=tensor_cells)
    problem = Problem(mesh, 1, initial=data, boundary=Flux(0), space_degree=degree)
    return fracdg.solve(problem, INSTANT, method="direct").integral(0)[0]


@pytest.mark.parametrize(
    ("power", "centre"), [(-0.49, 0), (-0.49, 1), (-0.49, 0.5), (-0.49, 0.3), (-0.9, 0), (0.01, 0)]
)
def test_every_load_in_one_dimension(power, centre):
    solution = fracdg.solve(Problem(box(1, 16), 1, initial=lambda x: abs(x[0] - centre) ** power), INSTANT)
    loads = references.matrices(16)[0] @ solution.probe(references.nodes(16), 0)[0]
    np.testing.assert_allclose(loads, references.power_loads(16, power, centre), rtol=1e-7)


def corner_2d(power):
    return 2 / (power + 2) * quad(lambda angle: math.cos(angle) ** -(power + 2), 0, math.pi / 4)[0]


def corner_3d(power):
    return 3 / (power + 3) * quad(lambda y: quad(lambda z: (1 + y * y + z * z) ** (power / 2), 0, 1)[0], 0, 1)[0]


def radius(x, axes, centre=0.0):
    return np.sqrt(((x[:axes] - centre) ** 2).sum(axis=0))


CASES = {
    "face": ((2, 3), lambda x: x[0] ** -0.49, 1 / 0.51),
    "far face": ((2, 3), lambda x: (1 - x[1]) ** -0.49, 1 / 0.51),
    "two faces": ((2, 3), lambda x: (x[0] * x[1]) ** -0.49, 1 / 0.51**2),
    "corner or edge": ((2, 3), lambda x: radius(x, 2) ** -0.99, corner_2d(-0.99)),
    "corner": ((3,), lambda x: radius(x, 3) ** -1.49, corner_3d(-1.49)),
    "centre": ((2,), lambda x: radius(x, 2, 0.5) ** -0.99, 4 * 0.5**1.01 * corner_2d(-0.99)),
    "sheet": ((2, 3), lambda x: abs(x[0] - 0.3) ** -0.49, (0.3**0.51 + 0.7**0.51) / 0.51),
    "diagonal": ((2,), lambda x: abs(x[0] + x[1] - 1) ** -0.49, 2 / (0.51 * 1.51)),
    "jump": ((2, 3), lambda x: x[0] + 0.5 * x[1] < 0.6, 0.35),
    "disc": ((2,), lambda x: radius(x, 2, 0.45) < 0.3, math.pi * 0.09),
}


@pytest.mark.parametrize("tensor_cells", [False, True])
@pytest.mark.parametrize(("name", "dimension"), [(name, d) for name, case in CASES.items() for d in case[0]])
def test_singular_and_broken_data(name, dimension, tensor_cells):
    _, data, exact = CASES[name]
    assert mass_of(data, dimension, {2: 7, 3: 3}[dimension], tensor_cells) == pytest.approx(exact, rel=2e-5)


def test_a_singular_sheet_through_vertices():
    _, data, exact = CASES["diagonal"]
    assert mass_of(data, 2, 1) == pytest.approx(exact, rel=2e-5)
    assert mass_of(data, 2, 1, tensor_cells=True) == pytest.approx(exact, rel=2e-5)
    assert mass_of(data, 2, 8) == pytest.approx(exact, rel=2e-5)
    assert mass_of(data, 2, 4, degree=2) == pytest.approx(exact, rel=2e-5)


def test_extra_samples_grow_with_the_affected_cells_only():
    def extra_samples(cells):
        counts = []
        for data in (lambda x: radius(x, 2) ** -0.99, lambda x: 1 + x[0]):
            sizes = []
            mass_of(lambda x, data=data, sizes=sizes: sizes.append(x.shape[1]) or data(x), 2, cells)
            counts.append(box(1, 4).comm.allreduce(sum(sizes)))
        return counts[0] - counts[1]

    assert extra_samples(64) < 2 * extra_samples(16)
