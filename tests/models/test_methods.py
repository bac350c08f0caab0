"""Every model works with every method and with a reaction, and what has no meaning is refused."""

import mpmath
import numpy as np
import pytest
from helpers import METHODS, box
from model_problems import LEFT, MODELS, POINTS, WITH_FLUX, halves, interval, model

from fracdg import Adaptive, Caputo, Dirichlet, DistributedOrder, Exchange, Flux, Problem, TimeGrid, solve

parallel = pytest.mark.parallel
GRID = TimeGrid.uniform(1, 6)


@pytest.mark.parametrize("name", [pytest.param(name, marks=parallel if name == "regions" else ()) for name in MODELS])
def test_the_four_methods_agree(name):
    problem = model(name, 24, **({"velocity": 120} if name == "lumped" else {}))
    degree = list(MODELS).index(name) % 3
    *others, direct = (solve(problem, TimeGrid.uniform(1, 70), time_degree=degree, method=m) for m in METHODS)
    for solution, method in zip(others, METHODS, strict=False):
        assert solution.stats.method == method
        np.testing.assert_allclose(solution.probe(POINTS), direct.probe(POINTS), atol=1e-8, rtol=0)
    if name in WITH_FLUX:
        np.testing.assert_allclose(others[0].flux(cumulative=True), direct.flux(cumulative=True), atol=1e-8, rtol=0)


@pytest.mark.parametrize("name", MODELS)
def test_a_linear_reaction_is_an_absorption_in_the_caputo_form(name):
    grid = TimeGrid.graded(1, 6, 3)
    absorbing, reacting = (
        solve(model(name, form="caputo", **change), grid, time_degree=2).probe(POINTS)
        for change in ({"absorption": 3}, {"reaction": lambda u: -3 * u})
    )
    np.testing.assert_allclose(reacting, absorbing, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "derivative_of_t"),
    [
        ({"derivative": Caputo(1) + Exchange(2, 3), "capacity": 2}, lambda t: 2 - 6 * np.expm1(-2 * t)),
        ({"alpha": 1, "coordinates": "spherical", "lumped": True}, lambda t: 1),
        ({"alpha": 1.5, "form": "caputo", "initial_rate": 1}, lambda t: 0),
    ],
)
def test_a_quadratic_reaction_keeps_a_manufactured_solution(arguments, derivative_of_t):
    """u = 1 + t."""
    data = {"initial": 1, "source": lambda x, t: derivative_of_t(t) + (1 + t) ** 2, "boundary": Flux(0)}
    solution = solve(Problem(halves(8), reaction=lambda u: -(u**2), **data, **arguments), GRID, time_degree=2)
    np.testing.assert_allclose(solution.probe(POINTS, 1), 2, rtol=1e-9)


def scalar_scheme(integral, points):
    """Piecewise constant steps for D (u - 1) + u = 2 in 50 digits, from the integral of the memory function."""
    with mpmath.workdps(50):
        t = [mpmath.mpf(point) for point in points]
        rises = []
        for n in range(1, len(t)):
            reach = [integral(t[n] - start) for start in t[:n]] + [0]
            weights = [reach[j] - reach[j + 1] + t[j + 1] - t[j] for j in range(n)]
            rises.append((t[n] - mpmath.fdot(weights[:-1], rises)) / weights[-1])
        return [float(1 + rise) for rise in rises]


@pytest.mark.parametrize("method", ["modal", "exponential", "direct"])
@pytest.mark.parametrize(
    ("derivative", "integral"),
    [
        (Caputo(0.125), lambda t: t**0.875 / mpmath.gamma(1.875)),
        (Caputo(0.25) + Exchange(3, 2), lambda t: t**0.75 / mpmath.gamma(1.75) - 2 * mpmath.expm1(-3 * t)),
    ],
)
def test_a_short_step_after_a_long_one_keeps_its_digits(derivative, integral, method):
    problem = Problem(halves(8), derivative=derivative, initial=1, source=2, absorption=1, boundary=Flux(0))
    grid = TimeGrid([0, 1e-3, 1, 1 + 1e-13, 1 + 2e-13, 2])
    values = solve(problem, grid, method=method).probe([0.5], grid.points[1:])[:, 0]
    np.testing.assert_allclose(values, scalar_scheme(integral, grid.points), rtol=1e-10)


@parallel
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": None}, "needs alpha or derivative"),
        ({"derivative": Caputo(0.5)}, "alpha or derivative, and not both"),
        ({"alpha": None, "derivative": 0.5}, "derivative must be Caputo"),
        ({"alpha": None, "derivative": Caputo(1), "form": "riemann-liouville"}, "derivative has a meaning only with"),
        ({"alpha": {1: 0.5, 2: 1}}, "alpha by region has a meaning only with"),
        ({"alpha": {1: 0.5, 2: 1.5}, "form": "caputo"}, r"alpha by region must lie in \(0, 1\]"),
        ({"alpha": {1: 0.5}, "form": "caputo"}, "no time derivative|alpha"),
        ({"alpha": 2}, r"alpha must lie in \(0, 2\)"),
        ({"initial_rate": 1}, "initial_rate needs alpha > 1"),
        ({"lumped": True, "space_degree": 2}, "lumped needs linear elements"),
        ({"capacity": -1}, "capacity must"),
        ({"capacity": 0}, "capacity must"),
        ({"capacity": lambda x: 0.9 - x[0]}, "capacity must"),
        ({"capacity": {1: 1}}, "capacity"),
        ({"alpha": None, "derivative": Caputo(1) + Exchange(1, lambda x: 0.9 - x[0])}, "weight of Exchange must not"),
        ({"alpha": None, "derivative": Caputo(1, {1: 1, 2: 0})}, "time derivative"),
        ({"alpha": None, "derivative": Caputo(1, 0)}, "no cell has a time derivative"),
        ({"alpha": None, "derivative": DistributedOrder(lambda a: a - 0.1)}, "density of DistributedOrder must not"),
        ({"velocity": [1, 2]}, r"velocity must be a vector of shape \(1,\)"),
        ({"velocity": lambda x: [x[0], x[0]]}, "velocity must return shape"),
        ({"velocity": lambda x: np.where(x[0] > 0.9, np.nan, 1)}, "velocity must be finite"),
        ({"coordinates": "polar"}, "coordinates"),
        ({"coordinates": "spherical", "boundary": {LEFT: Dirichlet(1)}}, "lies on the axis"),
    ],
)
def test_a_model_without_a_meaning_is_refused_on_all_ranks(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(Problem(halves(8), **{"alpha": 0.5, **arguments}), GRID)


@parallel
def test_a_mesh_that_does_not_fit_is_refused_on_all_ranks():
    cases = [
        (interval(8, -0.1, 1), {"coordinates": "cylindrical"}, "radius and must not be negative"),
        (box(2, 2), {"coordinates": "spherical"}, "needs a mesh in 1D,"),
        (box(3, 2), {"coordinates": "cylindrical"}, "needs a mesh in 1D or 2D"),
        (box(2, 2), {"velocity": 1}, r"velocity must be a vector of shape \(2,\)"),
    ]
    for mesh, arguments, message in cases:
        with pytest.raises(ValueError, match=message):
            Problem(mesh, 0.5, **arguments)


@pytest.mark.parametrize(
    ("term", "arguments", "message"),
    [
        (Caputo, (1.5,), "order"),
        (Caputo, (0,), "order"),
        (Caputo, (0.5, -1), "weight"),
        (Caputo, (0.5, 1, -1), "tempering"),
        (DistributedOrder, (0,), "density"),
        (DistributedOrder, (1, -1), "weight"),
        (Exchange, (0,), "rate"),
        (Exchange, (1, -1), "weight"),
    ],
)
def test_a_term_without_a_meaning_is_refused(term, arguments, message):
    with pytest.raises(ValueError, match=f"the {message} of {term.__name__}"):
        term(*arguments)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("grid", [GRID, Adaptive([1], 1e-4)], ids=["grid", "adaptive"])
def test_data_that_is_zero_has_no_modes_and_the_solution_zero(name, grid):
    problem = model(name, initial=0, source=0, boundary=Dirichlet(0), **({"initial_rate": 0} if name == "wave" else {}))
    solution = solve(problem, grid, method="modal")
    assert not solution.probe(POINTS).any()
