"""Coefficients that depend on u or on time, and UFL data in time."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box, side
from model_problems import LEFT, POINTS, RIGHT, halves, model
from scipy import special

from fracdg import (
    Adaptive,
    Caputo,
    Dirichlet,
    Flux,
    Nonlinear,
    Outflow,
    Problem,
    Robin,
    Separable,
    Series,
    SolverError,
    TimeGrid,
    error,
    solve,
)

parallel = pytest.mark.parallel


def clock_and_place(mesh):
    return fem.Constant(mesh, 7.0), ufl.SpatialCoordinate(mesh)


def orders(errors):
    return np.log2(np.array(errors[:-1]) / errors[1:])


def growth(t):
    """E_0.6(t^0.6), by its series."""
    k = np.arange(80)
    return (np.asarray(t)[..., None] ** (0.6 * k) / special.gamma(1 + 0.6 * k)).sum(axis=-1)


def porous(cells, degree):
    """D^0.6 u = (u u_x)_x + u - 2 u^2 has the solution e^x E_0.6(t^0.6)."""
    boundary = Dirichlet(Separable(lambda x: np.exp(x[0]), growth))
    terms = {"diffusivity": Nonlinear(lambda u: u), "reaction": lambda u: u - 2 * u**2, "boundary": boundary}
    return Problem(box(1, cells), 0.6, form="caputo", initial=lambda x: np.exp(x[0]), space_degree=degree, **terms)


def test_a_porous_medium_converges_in_time_and_in_space():
    exact = math.exp(0.5) * growth(1.0)
    assert exact == pytest.approx(7.0048149, abs=1e-7)
    assert solve(porous(4, 6), Adaptive([1], 1e-8)).probe([0.5], 1) == pytest.approx(exact, abs=1e-7)
    for degree, order in ((0, 1), (1, 2)):
        solutions = [
            solve(porous(4, 6), TimeGrid.graded(1, steps, 2 + 2 * degree), time_degree=degree) for steps in (16, 32)
        ]
        assert orders([error(s, lambda x, t: np.exp(x[0]) * growth(t)) for s in solutions]) == pytest.approx(
            order, abs=0.15
        )
    solutions = [solve(porous(cells, 1), TimeGrid.graded(1, 12, 4), time_degree=2) for cells in (4, 8)]
    errors = [error(s, lambda x, t: np.exp(x[0]) * growth(t), time=1) for s in solutions]
    assert orders(errors) == pytest.approx(2, abs=0.1)


def manufactured(mesh):
    """The solution is a polynomial in space, so that only the error in time is left."""
    t, x = clock_and_place(mesh)
    shape = 1 + x[0] * (2 - x[0]) + x[1] ** 2
    u = (1 + t**3) * shape
    diffusivity = (1 + t * x[0]) * ufl.as_matrix([[1, 0], [0, 2]])
    velocity = ufl.as_vector([ufl.cos(3 * t), t * x[1]])
    operator = -ufl.div(diffusivity * ufl.grad(u) - velocity * u) + t * u
    source = 6 / math.gamma(3.4) * t**2.4 * shape + operator
    inflow = (diffusivity * ufl.grad(u) - velocity * u)[1]
    boundary = {LEFT: Dirichlet(u), RIGHT: Outflow(), side(1, 1): Robin(1 + t, u, flux=inflow)}
    terms = {"diffusivity": diffusivity, "velocity": velocity, "absorption": t, "boundary": boundary}
    return Problem(mesh, 0.6, form="caputo", initial=u, source=source, space_degree=2, time=t, **terms), u


@pytest.mark.parametrize("degree", [pytest.param(0, marks=parallel), 1, 2])
def test_a_diffusivity_and_a_velocity_in_time_converge_at_the_order_of_the_degree(degree):
    problem, u = manufactured(box(2, 3))
    errors = [error(solve(problem, TimeGrid.uniform(1, steps), time_degree=degree), u) for steps in (8, 16)]
    assert orders(errors) == pytest.approx(degree + 1, abs=0.15)
    assert problem.time.value == 7


@pytest.mark.parametrize("form", ["caputo", "riemann-liouville"])
def test_a_radiating_wall_converges(form):
    """u = (2 - x^2) (1 + t^2) radiates at x = 1 to surroundings that make it so."""
    mesh = box(1, 3)
    t, x = clock_and_place(mesh)
    g = 1 + t**2
    if form == "caputo":
        source = 2 / math.gamma(2.5) * t**1.5 * (2 - x[0] ** 2) + 2 * g
        exact, inflow = (2 - x[0] ** 2) * g, -2 * g
    else:
        memory = 2 / math.gamma(2.5) * t**1.5
        source = 2 * t * (2 - x[0] ** 2) + 2 * memory
        exact, inflow = (2 - x[0] ** 2) * t**2, -2 * memory
    wall = Flux(Nonlinear(lambda u: exact**4 - u**4 + inflow))
    problem = Problem(
        mesh, 0.5, form=form, initial=exact, source=source, boundary={RIGHT: wall}, space_degree=2, time=t
    )
    for degree in (0, 1):
        errors = [error(solve(problem, TimeGrid.uniform(1, steps), time_degree=degree), exact) for steps in (16, 32)]
        assert orders(errors) == pytest.approx(degree + 1, abs=0.15)
    assert error(solve(problem, Adaptive([1], 1e-6)), exact, time=1) < 3e-6


def test_a_sphere_in_si_units_radiates_as_a_lumped_body_does():
    """A good conductor of 1 mm cools by T' = -3 sigma T^4 / (rho c R)."""
    wall = Flux(Nonlinear(lambda u: -5.67e-8 * u**4))
    ball = Problem(
        box(1, 8, side=1e-3), 1, coordinates="spherical", capacity=3e6, diffusivity=4e8, initial=1500, boundary=wall
    )
    solution = solve(ball, Adaptive([100], 1e-6))
    exact = (1500.0**-3 + 9 * 5.67e-8 * 100 / 3e3) ** (-1 / 3)
    assert solution.mean(100) == pytest.approx(exact, rel=3e-6)
    assert solution.flux(times=100) == pytest.approx(5.67e-8 * exact**4 * 4e-6 * np.pi, rel=1e-4)


@pytest.mark.parametrize("method", ["direct", "fft", pytest.param("exponential", marks=parallel)])
def test_terms_that_do_not_in_fact_vary_give_the_linear_solution_and_its_fluxes(method):
    domain = halves(8)
    t, _ = clock_and_place(domain.mesh)
    one = ufl.cos(t) ** 2 + ufl.sin(t) ** 2
    inlet = Dirichlet(Separable(2, np.cos))
    ambient = Series([0, 1], [1, 3])
    common = {"alpha": None, "derivative": Caputo(1) + Caputo(0.4), "capacity": 2}
    linear = model(
        "terms",
        **common,
        diffusivity={1: 1, 2: 30},
        velocity=2,
        absorption=1,
        boundary={LEFT: inlet, RIGHT: Robin(5, ambient)},
    )
    varying = model(
        "terms",
        **common,
        diffusivity={1: 1, 2: Nonlinear(lambda u: 30)},
        velocity=2 * one,
        absorption=one,
        boundary={LEFT: inlet, RIGHT: Robin(2 * one, Separable(2.5, ambient), flux=Nonlinear(lambda u: -3 * u))},
        time=t,
    )
    expected, found = (solve(p, TimeGrid.uniform(1, 5), method=method, time_degree=2) for p in (linear, varying))
    np.testing.assert_allclose(found.probe(POINTS), expected.probe(POINTS), atol=1e-8)
    for part in (LEFT, RIGHT):
        np.testing.assert_allclose(found.flux(part, cumulative=True), expected.flux(part, cumulative=True), atol=1e-7)


def test_a_front_in_a_porous_medium_keeps_its_mass_and_its_bounds_and_follows_barenblatt():
    def barenblatt(x, t):
        return np.maximum(0.1 * (t + 0.01) ** (-1 / 3) - x[0] ** 2 / (12 * (t + 0.01)), 0)

    front = Nonlinear(lambda u: 2 * u)
    problem = Problem(
        box(1, 100), 1, initial=lambda x: barenblatt(x, 0), diffusivity=front, boundary=Flux(0), lumped=True
    )
    solution = solve(problem, TimeGrid.graded(0.3, 150, 2))
    np.testing.assert_allclose(solution.integral(), solution.integral(0)[0], rtol=1e-11)
    assert solution.probe(np.linspace(0, 1, 101)).min() > -1e-9
    assert error(solution, barenblatt, time=0.3) < 1e-3


def test_a_short_pulse_of_a_coefficient_is_found():
    mesh = box(1, 4)
    t, x = clock_and_place(mesh)
    pulse = 1e4 * ufl.exp(-(((t - 0.37) / 1e-4) ** 2) - 1e-9 * x[0])
    switch = ufl.conditional(abs(t - 0.6) < 1e-4, 1e3, 0)
    problem = Problem(mesh, 1, initial=1, absorption=pulse + switch, boundary=Flux(0), time=t)
    assert solve(problem, Adaptive([1], 1e-6)).mean(1) == pytest.approx(math.exp(-math.sqrt(math.pi) - 0.2), abs=1e-6)
    with pytest.warns(UserWarning, match="pulse inside the step"):
        solve(problem, TimeGrid.uniform(1, 7))


@parallel
def test_ufl_data_in_time_keeps_the_modal_method_and_equals_python_data():
    mesh = box(1, 60)
    t, x = clock_and_place(mesh)
    weight = fem.Function(fem.functionspace(mesh, ("P", 1)))
    weight.interpolate(lambda x: 1 + x[0])
    sources = [
        (
            weight * ufl.sin(t) / (1 + t) + ufl.conditional(t > 0.5, x[0] * (t - 0.5) ** 0.5, 1),
            lambda x, t: (1 + x[0]) * np.sin(t) / (1 + t) + (x[0] * (t - 0.5) ** 0.5 if t > 0.5 else 1),
        ),
        (ufl.sin(x[0] + t), lambda x, t: np.sin(x[0] + t)),
        (ufl.sin(weight * t), lambda x, t: np.sin((1 + x[0]) * t)),
    ]
    for (written, function), method in zip(sources, ["modal", "modal", "direct"], strict=True):
        found = solve(Problem(mesh, 0.5, source=written, boundary=Dirichlet(t * x[0]), time=t), TimeGrid.uniform(1, 40))
        expected = solve(
            Problem(mesh, 0.5, source=function, boundary=Dirichlet(lambda x, t: t * x[0])), TimeGrid.uniform(1, 40)
        )
        assert found.stats.method == method
        np.testing.assert_allclose(found.probe(POINTS), expected.probe(POINTS), atol=3e-8)


@parallel
@pytest.mark.parametrize("grid", [TimeGrid.uniform(1, 20), Adaptive([1], 1e-3)])
def test_a_diffusivity_that_turns_negative_stops_the_run_with_the_solution_so_far(grid):
    mesh = box(1, 6)
    t, _ = clock_and_place(mesh)
    for diffusivity in (0.5 - t, Nonlinear(lambda u: 1.5 - u)):
        problem = Problem(mesh, 1, initial=1, source=1, diffusivity=diffusivity, boundary=Flux(0), time=t)
        with pytest.raises(SolverError, match="diffusivity turns negative") as caught:
            solve(problem, grid)
        assert caught.value.time == pytest.approx(0.5, abs=0.02)
        assert caught.value.solution.mean(0.25) == pytest.approx(1.25, abs=1e-6)


def test_a_run_with_varying_terms_resumes_and_refuses_another_problem(folder):
    def run(factor):
        problem = Problem(halves(8), 0.5, form="caputo", initial=1, diffusivity=Nonlinear(lambda u: 1 + factor * u**2))
        return solve(problem, TimeGrid.uniform(1, 4), checkpoint=folder / "run.ckpt")

    np.testing.assert_array_equal(run(1).probe(POINTS), run(1).probe(POINTS))
    with pytest.raises(ValueError, match="diffusivity differs"):
        run(2)


@parallel
def test_what_has_no_meaning_is_refused():
    mesh = box(1, 4)
    t, x = clock_and_place(mesh)
    caputo = {"form": "caputo", "time": t}
    for arguments, message in [
        ({"diffusivity": Nonlinear(abs)}, "needs form='caputo'"),
        ({"absorption": t, "time": t}, "needs form='caputo'"),
        ({"capacity": 1 + t, **caputo}, "capacity cannot depend on time"),
        ({"velocity": t, "lumped": True, **caputo}, "lumped needs a velocity"),
        ({"source": Nonlinear(abs)}, "cannot be Nonlinear"),
        ({"diffusivity": lambda x: 1 + t.value, **caputo}, "reads the Constant"),
        ({"time": 0.0}, "scalar fem.Constant"),
        ({"diffusivity": Nonlinear(np.exp), **caputo}, "written in UFL"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            solve(Problem(mesh, 0.5, **arguments), TimeGrid.uniform(1, 1))
    problem = Problem(mesh, 0.5, diffusivity=1 + t, **caputo)
    with pytest.raises(ValueError, match="needs a linear problem"):
        solve(problem, TimeGrid.uniform(1, 1), method="modal")
    solution = solve(problem, TimeGrid.uniform(1, 1))
    with pytest.raises(ValueError, match="energy norm"):
        error(solution, 0, "energy")
    with pytest.raises(ValueError, match="cannot hold the problem's time"):
        solution.integral(weight=t * x[0])


@pytest.mark.parametrize("width", [0.003, 0.01])
def test_a_smooth_pulse_of_a_coefficient_is_found(width):
    mesh = box(1, 4)
    t, _ = clock_and_place(mesh)
    w = fem.Constant(mesh, width)
    problem = Problem(mesh, 1, initial=1, absorption=ufl.exp(-(((t - 0.53) / w) ** 2)) / w, boundary=Flux(0), time=t)
    assert solve(problem, Adaptive([1], 1e-5)).mean(1) == pytest.approx(math.exp(-math.sqrt(math.pi)), abs=1e-5)
    with pytest.warns(UserWarning, match="pulse inside the step"):
        solve(problem, TimeGrid.uniform(1, 10))


def test_a_root_of_zero_is_no_obstacle():
    def run(floor):
        diffusivity = Nonlinear(lambda u: ufl.sqrt(ufl.max_value(u, floor)))
        problem = Problem(box(1, 20), 1, diffusivity=diffusivity, boundary={LEFT: Dirichlet(1)}, lumped=True)
        return solve(problem, TimeGrid.uniform(0.05, 10)).integral()

    np.testing.assert_allclose(run(0), run(1e-30), rtol=1e-7)


@pytest.mark.parametrize("grid", [TimeGrid.uniform(2, 20), Adaptive([2], 1e-2)])
def test_no_step_passes_the_pole_of_an_uptake(grid):
    problem = Problem(box(1, 2), 1, initial=1, boundary=Flux(0), reaction=lambda u: -u / (1e-3 + u))
    assert solve(problem, grid).mean(2) == pytest.approx(0, abs=1e-6)


def test_a_step_passes_a_zero_of_a_denominator_that_is_no_pole():
    problem = Problem(box(1, 2), 1, initial=1, boundary=Flux(0), reaction=lambda u: (0.9 - 1.8 * u) / (2 * u - 1))
    assert solve(problem, TimeGrid.uniform(1, 3)).mean(1) == pytest.approx(0.1)


@parallel
def test_a_dry_body_is_wetted_in_one_long_step():
    """In the steady state the integral of the diffusivity over u is linear in x, and the nodal values are exact."""
    mesh = box(1, 24)
    mesh.geometry.x[:, 0] **= 3
    walls = {lambda x: x[0] == 0: Dirichlet(1), lambda x: x[0] == 1: Dirichlet(0)}
    problem = Problem(mesh, 1, diffusivity=Nonlinear(lambda u: 1e-6 + u**2), lumped=True, boundary=walls)
    nodes = np.array([0.25, 0.5, 0.75]) ** 3
    u = solve(problem, TimeGrid.uniform(1e12, 1)).probe(nodes[:, None], 1e12)[0]
    np.testing.assert_allclose(1e-6 * u + u**3 / 3, (1e-6 + 1 / 3) * (1 - nodes), rtol=1e-8)
