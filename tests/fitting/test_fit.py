"""Fits to data from Laplace solutions of a slab, which share no code with the solver."""

from functools import cache

import numpy as np
import pytest
from helpers import box
from model_problems import LEFT, RIGHT, halves, inverse_laplace
from scipy import optimize

from fracdg import Dirichlet, Flux, Problem, Series, SolverError, fit

pytestmark = pytest.mark.filterwarnings("error")
parallel = pytest.mark.parallel

TIMES = np.geomspace(0.003, 1, 12)
START = {"alpha": 0.9, "D": 2.4}
BOUNDS = {"alpha": (0, 1), "D": (0, None)}


def exact_mean(times, alpha, diffusivity):
    """Of a unit slab that starts at 1, and whose faces are held at 0."""

    def transform(z):
        root = np.sqrt(z**alpha / diffusivity) / 2
        return (1 - np.tanh(root) / root) / z

    return np.array([inverse_laplace(transform, t) if t else 1.0 for t in times])


@cache
def slab(width=1.0):
    """Its cells are graded towards the faces."""
    mesh = box(1, 8)
    mesh.geometry.x[:, 0] = width * (1 - np.cos(np.pi * mesh.geometry.x[:, 0])) / 2
    return mesh


def model(alpha, D, **more):
    return Problem(slab(), alpha, diffusivity=D, initial=1, space_degree=5, **more)


def mean(solution, times):
    return solution.mean(times)


def noisy(seed, times=TIMES):
    return exact_mean(times, 0.6, 0.8) + 0.01 * np.random.default_rng(seed).standard_normal(len(times))


@parallel
def test_known_parameters_are_recovered_in_si_units():
    width = 1e-4
    hours = 1e4 * TIMES
    diffusivity = 0.8 * width**2 / 1e4**0.6

    def in_metres(alpha, D):
        return Problem(slab(width), alpha, diffusivity=D, initial=1e-9, space_degree=5)

    result = fit(in_metres, mean, hours, 1e-9 * exact_mean(TIMES, 0.6, 0.8), {"alpha": 0.3, "D": 1e-9}, BOUNDS)
    assert result.converged
    assert result.values == pytest.approx({"alpha": 0.6, "D": diffusivity}, rel=2e-5, abs=0)


def test_values_errors_and_criteria_are_those_of_scipy_on_the_exact_solution(folder):
    times = np.array([*TIMES[::-1], 0.1, 0.1, 0.5])
    sigma = np.linspace(1, 3, times.size)
    values = noisy(1, times)
    values[-1] = np.nan
    result = fit(model, mean, times, values, START, BOUNDS, sigma=sigma)
    best, covariance = optimize.curve_fit(exact_mean, times[:-1], values[:-1], [0.6, 0.8], sigma[:-1], epsfcn=1e-10)
    errors = np.sqrt(np.diag(covariance))
    assert (np.abs(list(result.values.values()) - best) < 0.03 * errors).all()
    np.testing.assert_allclose(result.covariance, covariance, rtol=3e-3)
    np.testing.assert_allclose(list(result.errors.values()), errors, rtol=2e-3)
    assert result.correlations[0, 1] == pytest.approx(covariance[0, 1] / errors.prod(), abs=1e-3)
    residuals = values - exact_mean(times, *best)
    np.testing.assert_allclose(result.residuals, residuals, atol=3e-4)
    assert result.rms == pytest.approx(np.sqrt(np.nanmean(residuals**2)), rel=1e-2)
    assert result.aic == pytest.approx(14 * np.log(np.nanmean((residuals / sigma) ** 2)) + 4, abs=0.01)
    np.testing.assert_array_equal(result.solution.mean(times), result.fitted)
    assert f"{result.errors['D']:#.3g}" in str(result)
    result.plot(folder / "fit.png")
    assert (folder / "fit.png").stat().st_size > 10_000


def test_a_region_is_fitted_to_a_probe_and_a_flux():
    """Two layers between the values 1 and 0.

    The errors need the derivative by one layer, which no basis starts with.
    """

    def exact(times, left, right):
        def transforms(z):
            k = np.sqrt(z**0.7 / np.array([[left], [right]]))
            conductances = np.array([[left], [right]]) * k
            middle = conductances[0] / np.sinh(k[0] / 2) / (conductances / np.tanh(k / 2)).sum(axis=0) / z
            return middle, z**0.3 * conductances[1] * middle / np.sinh(k[1] / 2)

        return np.array([[inverse_laplace(lambda z, i=i: transforms(z)[i], t) for i in (0, 1)] for t in times])

    def layers(left, right):
        boundary = {LEFT: Dirichlet(1), RIGHT: Dirichlet(0)}
        return Problem(halves(40), 0.7, diffusivity={1: left, 2: right}, boundary=boundary, space_degree=3)

    def observe(solution, times):
        return np.column_stack([solution.probe([0.5], times), solution.flux(RIGHT, times)])

    times = np.linspace(0.2, 1, 5)
    values = exact(times, 1, 0.2) + 0.01 * np.random.default_rng(0).standard_normal((5, 2))
    result = fit(layers, observe, times, values, {"left": 3, "right": 0.07}, tol=1e-5)
    best, covariance = optimize.curve_fit(
        lambda _, *p: exact(times, *p).ravel(), None, values.ravel(), [1, 0.2], epsfcn=1e-10
    )
    assert (np.abs(list(result.values.values()) - best) < 0.05 * np.sqrt(np.diag(covariance))).all()
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-2)


def test_the_time_of_a_jump_is_fitted():
    def washed(delay):
        boundary = Dirichlet(Series([0, delay], [1, 0], kind="step"))
        return model(0.6, 0.8, boundary=boundary)

    times = np.array([0, 0.1, 0.5, 0.6, 1])
    result = fit(washed, mean, times, exact_mean(np.maximum(times - 0.3, 0), 0.6, 0.8), {"delay": 0.2}, tol=1e-5)
    assert result.values["delay"] == pytest.approx(0.3, rel=1e-4)


def test_a_problem_that_steps_is_fitted():
    """In the Caputo form, the reaction -k u shifts the symbol."""

    def transform(z):
        root = np.sqrt(z**0.6 + 2) / 2
        return z**-0.4 / (z**0.6 + 2) * (1 - np.tanh(root) / root)

    def decaying(rate):
        return model(0.6, 1, form="caputo", reaction=lambda u: -rate * u)

    values = [inverse_laplace(transform, t) for t in (0.5, 1)]
    result = fit(decaying, mean, [0.5, 1], values, {"rate": 1}, tol=1e-4)
    assert result.values["rate"] == pytest.approx(2, rel=2e-3)


@parallel
def test_the_search_steps_back_from_a_point_that_fails():
    failures = []

    def fragile(alpha, D):
        if D < 0.7 or alpha < 0.55:
            failures.append(D)
            raise SolverError("too low")
        return model(alpha, D)

    result = fit(fragile, mean, TIMES, exact_mean(TIMES, 0.6, 0.8), {"alpha": 0.9, "D": 1.0}, tol=1e-4)
    assert failures
    assert result.values == pytest.approx({"alpha": 0.6, "D": 0.8}, rel=1e-3)


def fit_with_note(pattern, *arguments, **options):
    with pytest.warns(UserWarning) as caught:
        result = fit(*arguments, tol=1e-4, **options)
    assert [str(warning.message) for warning in caught] == result.notes
    assert any(pattern in note for note in result.notes), result.notes
    assert pattern in str(result)
    return result


def test_a_minimum_behind_failing_points_is_not_called_converged():
    def walled(D):
        if D < 1.5:
            raise ValueError("too low")
        return model(0.6, D)

    result = fit_with_note("has not converged", walled, mean, TIMES[::3], noisy(0)[::3], {"D": 2})
    assert not result.converged
    assert "too low" in result.notes[0]


def test_a_scale_and_a_baseline_go_to_observe():
    def signal(solution, times, scale, baseline):
        return baseline + scale * solution.mean(times)

    values = 40 + 3e3 * exact_mean(TIMES, 0.6, 0.8)
    result = fit(lambda D: model(0.6, D), signal, TIMES, values, {"D": 2, "scale": 1e3, "baseline": 0}, {"D": (0, 9)})
    assert result.values == pytest.approx({"D": 0.8, "scale": 3e3, "baseline": 40}, rel=1e-3)


def test_a_parameter_on_its_bound_is_named():
    result = fit_with_note("D ends on its lower bound 1", model, mean, TIMES, noisy(0), START, {"D": (1, 9)})
    assert result.converged
    assert result.values["D"] == 1
    assert result.on_bounds == ["D"]
    in_notebook = result._repr_markdown_()
    assert "| `D` | 1" in in_notebook and "**Note:** D ends on its lower bound 1" in in_notebook


def test_parameters_that_act_only_by_their_ratio_are_not_determined():
    def redundant(alpha, D, c, idle):
        return model(alpha, D, capacity=c)

    start = {"alpha": 0.7, "D": 1, "c": 1, "idle": 0}
    result = fit_with_note("D, c and idle are not determined", redundant, mean, TIMES, noisy(0), start)
    assert [np.isfinite(error) for error in result.errors.values()] == [True, False, False, False]
    assert not np.isnan(result.covariance).any()
    assert result.values["D"] / result.values["c"] == pytest.approx(0.8, rel=0.1)


def test_a_wrong_model_leaves_correlated_residuals():
    times = np.geomspace(0.001, 1, 40)
    fit_with_note("residuals are correlated", lambda rate: model(1, rate), mean, times, noisy(0, times), {"rate": 1})


def test_the_solves_are_tightened_for_values_that_are_small_beside_the_solution():
    times = np.array([1.0, 1.2, 1.4])

    def observe(solution, times):
        return solution.probe([0.5], times)

    values = 4 / np.pi * np.exp(-(np.pi**2) * times)
    result = fit(lambda rate: model(1, rate), observe, times, values, {"rate": 0.9}, tol=1e-3)
    assert result.values["rate"] == pytest.approx(1, abs=3e-4)


@pytest.mark.parametrize(("rate", "start", "background"), [(1e7, 0, 0), (1e-12, 0, 0), (1.5, 1, 1e5)])
def test_neither_a_start_at_zero_nor_a_large_background_hides_a_parameter(rate, start, background):
    mesh = box(1, 2)

    def decay(k):
        data = {"initial": background + 1, "source": background * k, "absorption": k, "diffusivity": rate}
        return Problem(mesh, 1, boundary=Flux(0), **data)

    scaled = np.linspace(0.2, 2, 6)
    values = np.exp(-scaled) + 0.003 * np.random.default_rng(1).standard_normal(6)
    (best,), ((variance,),) = optimize.curve_fit(lambda t, k: np.exp(-k * t), scaled, values)
    result = fit(decay, mean, scaled / rate, background + values, {"k": start}, {"k": (0, None)})
    assert result.values["k"] / rate == pytest.approx(best, abs=0.1 * variance**0.5)
    assert result.errors["k"] / rate == pytest.approx(variance**0.5, rel=0.03)


@parallel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {}}, "start must be"),
        ({"start": {"alpha": 0.5}, "bounds": None}, "model must take the parameters alpha"),
        ({"bounds": {"d": (0, 1)}}, "bounds has 'd'"),
        ({"bounds": {"D": (0, 1)}}, "outside its bounds"),
        ({"bounds": {"D": (3, 1)}}, "lowest below its highest"),
        ({"values": TIMES[1:]}, "first axis"),
        ({"values": TIMES + np.inf}, "infinite"),
        ({"values": TIMES + np.nan}, "0 values cannot determine 2"),
        ({"times": -TIMES}, "must not be negative"),
        ({"sigma": 0}, "sigma must be positive"),
        ({"sigma": [1, 2]}, "sigma must be a number or fit"),
        ({"observe": lambda solution, times: times[1:]}, "observe must return the shape"),
        ({"observe": lambda solution, times: times * np.nan}, "not finite"),
        ({"model": lambda **_: None}, "model must return"),
    ],
)
def test_bad_input_is_refused_on_all_ranks(changes, message):
    arguments = {"model": model, "observe": mean, "times": TIMES, "values": TIMES, "start": START, "bounds": BOUNDS}
    with pytest.raises((TypeError, ValueError), match=message):
        fit(**{**arguments, **changes}, tol=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:the residuals are correlated")
def test_the_intervals_of_one_standard_error_cover_the_truth_two_times_in_three():
    times = np.geomspace(0.003, 1, 30)
    results = [fit(model, mean, times, noisy(seed, times), START, BOUNDS) for seed in range(200)]
    assert all(result.converged for result in results)
    for name, truth in {"alpha": 0.6, "D": 0.8}.items():
        share = np.mean([abs(result.values[name] - truth) <= result.errors[name] for result in results])
        print(f"{name}: {share:.1%}")
        assert 0.6 <= share <= 0.76
