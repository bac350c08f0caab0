"""What leaves through the boundary, and integrals over regions."""

import math

import numpy as np
import pytest
from dolfinx import fem
from helpers import box, side
from model_problems import LEFT, RIGHT, halves, inverse_laplace, model
from scipy import special

from fracdg import (
    Adaptive,
    Caputo,
    Dirichlet,
    Exchange,
    Flux,
    Outflow,
    PointMass,
    Problem,
    Robin,
    Separable,
    TimeGrid,
    solve,
)

parallel = pytest.mark.parallel
BOTTOM = side(1, 0)
TOP = side(1, 1)
GRID = TimeGrid.graded(1, 6, 2)


def capacity(x):
    return 1 + np.exp(x[0] * x[1])


@pytest.mark.parametrize(
    ("arguments", "grid", "options"),
    [
        pytest.param({"alpha": 0.6}, GRID, {"method": "exponential", "save": [0, 0.25, 1]}, marks=parallel),
        ({"alpha": 0.6}, GRID, {"method": "modal", "time_degree": 2, "save": [0, 0.25, 1]}),
        ({"alpha": 0.6, "coordinates": "cylindrical", "lumped": True}, GRID, {"method": "direct"}),
        ({"alpha": 1.4}, TimeGrid.uniform(1, 4), {"method": "fft", "time_degree": 1}),
        ({"derivative": Caputo(1), "coordinates": "cylindrical"}, Adaptive([0.25, 1], 1e-3), {"method": "exponential"}),
    ],
)
def test_the_amount_the_source_and_the_fluxes_balance(arguments, grid, options):
    """The initial amount and the supply are known in closed form."""
    is_round = "coordinates" in arguments
    boundary = {RIGHT: Dirichlet(Separable(1, np.exp)), BOTTOM: Robin(2, 1, flux=3), TOP: Outflow()}
    if not is_round:
        boundary[LEFT] = Flux(Separable(2, np.sin))
    data = {"initial": 2, "capacity": capacity, "velocity": [0.5, 2], "source": Separable(1, np.cos)}
    solution = solve(Problem(box(2, 4), boundary=boundary, **data, **arguments), grid, **options)
    times = [0, 0.25, 1]
    parts = [solution.flux(part, times, cumulative=True) for part in boundary]
    volume = math.pi if is_round else 1
    initial = 2 * volume + 2 * (2 * math.pi * (math.e - 2) if is_round else special.expi(1) - np.euler_gamma)
    found = solution.integral(times, weight=capacity) + sum(parts)
    np.testing.assert_allclose(found, initial + volume * np.sin(times), rtol=1e-9)
    np.testing.assert_allclose(solution.flux(None, times, cumulative=True), sum(parts), atol=1e-9 * initial, rtol=0)
    if not is_round:
        np.testing.assert_allclose(parts[-1], 2 * (np.cos(times) - 1), atol=1e-9 * initial, rtol=0)


@pytest.mark.parametrize("method", ["modal", "exponential"])
def test_the_amount_balances_with_a_general_memory(method):
    """The source would enter through the memory, so it is left out."""
    solution = solve(model("terms", source=0, velocity=2, capacity=3), GRID, method=method, time_degree=1, save=[1])
    left = sum(solution.flux(part, 1, cumulative=True, with_store=False) for part in (LEFT, RIGHT))
    assert solution.integral(1, weight=3) + left == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize(
    ("memory", "symbol"),
    [
        ({"alpha": 0.6, "form": "caputo"}, lambda z: z**0.6),
        ({"derivative": Caputo(0.7, 2, tempering=3)}, lambda z: 2 * ((z + 3) ** 0.7 - 3**0.7)),
        pytest.param(
            {"derivative": Caputo(1, 0.5) + Caputo(0.4) + Exchange(5, 2)},
            lambda z: z / 2 + z**0.4 + 10 * z / (z + 5),
            marks=parallel,
        ),
    ],
)
def test_with_the_store_the_flux_is_that_of_diffusion(memory, symbol):
    """The slab has the capacity 3 and the source 4, starts at 1, and is fed at the rate 2 and held at 0."""

    def gradient_flux(z):
        root = np.sqrt(3 * symbol(z))
        uniform = (3 * symbol(z) + 4) / (z * root**2)
        return uniform * root * np.tanh(root) + 4 / z * np.exp(-root) / (1 + np.exp(-2 * root))

    boundary = {LEFT: Flux(2), RIGHT: Dirichlet(0)}
    problem = Problem(box(1, 24), initial=1, capacity=3, source=4, boundary=boundary, space_degree=6, **memory)
    times = [0.1, 2.0]
    solution = solve(problem, Adaptive(times, 1e-8))
    np.testing.assert_allclose(solution.flux(LEFT, times, with_store=True), -2, rtol=1e-8)
    rates = [inverse_laplace(gradient_flux, t) for t in times]
    np.testing.assert_allclose(solution.flux(RIGHT, times, with_store=True), rates, rtol=1e-6)
    sums = [inverse_laplace(lambda z: gradient_flux(z) / z, t) for t in times]
    np.testing.assert_allclose(solution.flux(RIGHT, times, cumulative=True, with_store=True), sums, rtol=1e-7)


def test_the_store_is_not_left_out_in_silence():
    two_zones = Problem(box(1, 4), derivative=Caputo(1) + Exchange(1), initial=1)
    solution = solve(two_zones, GRID, save=[1])
    with pytest.warns(UserWarning, match="Set with_store to true"):
        solution.flux()
    with pytest.raises(ValueError, match="with_store needs every step"):
        solution.flux(with_store=True)
    with pytest.raises(ValueError, match="with_store needs alpha up to 1"):
        solve(Problem(box(1, 4), 1.5, form="caputo", initial=1), GRID).flux(with_store=True)


@pytest.mark.parametrize("name", ["drift", "sphere"])
def test_a_reaction_enters_the_balance(name):
    problem = model(name, source=0, reaction=lambda u: -3 * u)
    solution = solve(problem, GRID)
    amounts = solution.integral(GRID.points)
    consumed = np.append(0, np.cumsum(3 * amounts[1:] * np.diff(GRID.points)))
    found = amounts + consumed + solution.flux(times=GRID.points, cumulative=True)
    np.testing.assert_allclose(found, 4 * math.pi / 3 if name == "sphere" else 1, rtol=1e-9)


def column(symbol, outlet, velocity, absorption=0.0):
    """The transforms of the fluxes out of both ends, for u0 = 1, u(0) = 2, the capacity 2 and the diffusivity 1.

    The transform of u is a constant plus two exponentials. At x = 1, u' = outlet(z, u), which is affine in u.
    The true flux is z / symbol(z) times that of A.
    """

    def fluxes(z):
        s = symbol(z)
        level = 2 * s / z / (2 * s + absorption)
        roots = velocity / 2 + np.array([1, -1]) * np.sqrt(velocity**2 / 4 + 2 * s + absorption)
        at_ends = np.exp(np.outer([0, 1], roots) - [roots[0], 0])
        slope = outlet(z, 1) - outlet(z, 0)
        amplitudes = np.linalg.solve([at_ends[0], (roots - slope) * at_ends[1]], [2 / z - level, outlet(z, level)])
        along = velocity * level + at_ends @ ((velocity - roots) * amplitudes)
        return z / s * along * [-1, 1]

    return [np.vectorize(lambda z, end=end: fluxes(z)[end]) for end in (0, 1)]


def several_terms(z):
    return z + np.sqrt(z + 1) - 1 + 6 * z / (z + 2)


@pytest.mark.parametrize(
    ("arguments", "condition", "transforms", "method"),
    [
        pytest.param(
            {"alpha": 0.6, "velocity": 2},
            Outflow(),
            column(lambda z: z**0.6, lambda z, u: 0, 2),
            "modal",
            marks=parallel,
        ),
        (
            {"alpha": 0.6, "velocity": 2, "absorption": 5},
            Robin(3, 4, flux=1),
            column(lambda z: z**0.6, lambda z, u: 2 * u + 3 * (4 / z - u) + z**-1.4, 2, 5),
            "exponential",
        ),
        (
            {"alpha": 0.6, "form": "caputo"},
            Robin(3, 4, flux=1),
            column(lambda z: z**0.6, lambda z, u: 3 * (4 / z - u) + 1 / z, 0),
            "modal",
        ),
        (
            {"derivative": Caputo(1) + Caputo(0.5, tempering=1) + Exchange(2, 3), "velocity": 2},
            Robin(3, 4, flux=1),
            column(several_terms, lambda z, u: 2 * u + 3 * (4 / z - u) + 1 / z, 2),
            "exponential",
        ),
        ({"alpha": 1.1}, Robin(3, 4), column(lambda z: z**1.1, lambda z, u: 3 * (4 / z - u), 0), "modal"),
    ],
)
def test_the_flux_of_each_end_follows_its_laplace_transform(arguments, condition, transforms, method):
    boundary = {LEFT: Dirichlet(2), RIGHT: condition}
    problem = Problem(halves(16), initial=1, capacity=2, boundary=boundary, space_degree=3, **arguments)
    grid = TimeGrid(np.append(0, np.geomspace(1e-7, 1, 20)))
    solution = solve(problem, grid, time_degree=8, method=method, save=[0.3, 1])
    for part, transform in zip(boundary, transforms, strict=True):
        rates = [inverse_laplace(transform, t) for t in (0.3, 1)]
        amounts = [inverse_laplace(lambda z, transform=transform: transform(z) / z, t) for t in (0.3, 1)]
        np.testing.assert_allclose(solution.flux(part, [0.3, 1]), rates, rtol=1e-5)
        np.testing.assert_allclose(solution.flux(part, [0.3, 1], cumulative=True), amounts, rtol=1e-6)


@pytest.mark.parametrize(
    ("coordinates", "transform"),
    [
        ("cylindrical", lambda k: 2 * np.pi * special.ive(1, k) / special.ive(0, k) / k),
        ("spherical", lambda k: 4 * np.pi * (k / np.tanh(k) - 1) / k**2),
    ],
)
def test_the_release_rate_of_a_round_body(coordinates, transform):
    problem = Problem(box(1, 16), 0.7, initial=1, coordinates=coordinates, space_degree=3)
    rate = solve(problem, Adaptive([0.2], 1e-8)).flux(RIGHT, 0.2)
    assert rate == pytest.approx(inverse_laplace(lambda z: transform(z**0.35), 0.2), rel=1e-6)


@parallel
def test_a_part_of_one_condition_has_its_own_flux():
    """u = 1 + 2 x is steady, and its flux is the same all along a side."""
    ends = {LEFT: Robin(1, -1), RIGHT: Dirichlet(3)}
    solution = solve(Problem(box(2, 4), 0.5, initial=lambda x: 1 + 2 * x[0], boundary=ends), GRID)
    for end, sign in ((LEFT, 1), (RIGHT, -1)):
        found = solution.flux(lambda x, end=end: end(x) & (x[1] < 0.26), 1, cumulative=True)
        assert found == pytest.approx(sign * 0.5 / math.gamma(1.5), rel=1e-8)


@parallel
@pytest.mark.parametrize("name", ["diffusivity", "capacity", "velocity", "source", "initial"])
def test_the_flux_is_refused_after_a_constant_has_changed(name):
    constant = fem.Constant(halves(8).mesh, 2.0)
    solution = solve(model("drift", **{name: constant}), GRID)
    constant.value = 2.001
    with pytest.raises(ValueError, match="has changed since the solve"):
        solution.flux()


@parallel
def test_fluxes_without_a_meaning_are_refused():
    for name in ("weights", "regions"):
        with pytest.raises(ValueError, match="flux has no meaning if alpha or a weight"):
            solve(model(name), GRID).flux()
    solution = solve(model("capacity", reaction=lambda u: -3 * u), GRID, save=[1])
    with pytest.raises(ValueError, match="with a reaction, flux needs every step"):
        solution.flux()
    with pytest.raises(ValueError, match="was not kept"):
        solution.flux(times=0.1)
    with pytest.raises(ValueError, match="part has no boundary facets"):
        solution.flux(side(0, 0.5))


@parallel
@pytest.mark.parametrize(("coordinates", "factor", "power"), [("cartesian", 1, 0), ("spherical", 4 * math.pi, 2)])
def test_integrals_and_means_by_region_and_weight(coordinates, factor, power):
    """At t = 0, u = x."""

    def moment(n, start=0.0, end=1.0):
        return factor * (end ** (n + power + 1) - start ** (n + power + 1)) / (n + power + 1)

    data = {"initial": lambda x: x[0], "capacity": {1: 1, 2: 4}, "boundary": Flux(0)}
    problem = Problem(halves(8), 0.5, coordinates=coordinates, **data)
    solution = solve(problem, GRID)
    for options, integral, size in [
        ({}, moment(1), moment(0)),
        ({"region": 1, "weight": -2}, -2 * moment(1, end=0.5), -2 * moment(0, end=0.5)),
        ({"region": 2, "weight": lambda x: x[0] ** 2}, moment(3, 0.5), moment(2, 0.5)),
        ({"weight": lambda x: x[0] > 0.3}, moment(1, 0.3), moment(0, 0.3)),
        ({"weight": {2: 3}}, 3 * moment(1, 0.5), 3 * moment(0, 0.5)),
    ]:
        assert solution.integral(0, **options) == pytest.approx(integral, rel=1e-9)
        assert solution.mean(0, **options) == pytest.approx(integral / size, rel=1e-9)
    np.testing.assert_allclose(solution.integral(weight=problem.capacity), moment(1) + 3 * moment(1, 0.5), rtol=1e-9)
    with pytest.raises(ValueError, match="region"):
        solution.integral(region=3)
    with pytest.raises(ValueError, match="weight has the integral 0"):
        solution.mean(weight=lambda x: x[0] - moment(1) / moment(0))
    with pytest.raises(TypeError, match="weight cannot be a point mass"):
        solution.integral(weight=PointMass(0.5))


def steady(mesh, boundary, initial=lambda x: 1 - x[0], **arguments):
    return solve(Problem(mesh, 1, initial=initial, boundary=boundary, **arguments), TimeGrid.uniform(1, 3))


@parallel
def test_a_node_on_the_rim_of_a_part_is_split_by_the_flux_of_each_facet():
    """Each steady solution is linear, so the flux of any part is exact."""
    ends = {LEFT: Dirichlet(1), RIGHT: Dirichlet(0)}
    layered = steady(box(2, 8), ends, diffusivity=lambda x: np.where(x[1] < 0.5, 1, 1e-6))
    assert layered.flux(lambda x: RIGHT(x) & (x[1] > 0.49), 1.0) == pytest.approx(5e-7, rel=1e-5)
    assert steady(box(2, 8), Dirichlet(lambda x, t: 1 - x[0])).flux(RIGHT, 1.0) == pytest.approx(1, rel=1e-9)
    rod = steady(box(2, 8), {BOTTOM: Dirichlet(0), TOP: Dirichlet(1)}, lambda x: x[1], coordinates="cylindrical")
    assert rod.flux(lambda x: BOTTOM(x) & (x[0] < 0.126), 1.0) == pytest.approx(math.pi / 64, rel=1e-9)


def test_a_flux_keeps_its_digits_behind_a_very_good_conductor():
    mesh = box(1, 100)
    rate = 1 / (0.5e-10 + 0.5)
    initial = fem.Function(fem.functionspace(mesh, ("P", 1)))
    initial.interpolate(lambda x: np.where(x[0] < 0.5, 1 - 1e-10 * rate * x[0], rate * (1 - x[0])))
    ends = {LEFT: Dirichlet(1), RIGHT: Dirichlet(0)}
    wall = steady(mesh, ends, initial, diffusivity=lambda x: np.where(x[0] < 0.5, 1e10, 1))
    assert wall.flux(LEFT, 1.0, cumulative=True) == pytest.approx(-rate, rel=1e-8)
    film = steady(mesh, {LEFT: Robin(1e20, 1), RIGHT: Robin(1e20)})
    assert film.flux(LEFT, 1.0, cumulative=True) == pytest.approx(-1, rel=1e-8)


def test_the_flux_of_a_tiny_leak_is_zero_to_the_accuracy_of_the_amount():
    solution = steady(box(1, 100), {LEFT: Robin(1e-13), RIGHT: Robin(3e-13)}, 1)
    assert solution.flux(LEFT, 1.0, cumulative=True) == pytest.approx(1e-13, abs=1e-10)
