"""Sweeps and fits, in single runs on the same mesh. Name some comparisons to run only those.

All data is made here, by fracdg or AdePy and seeded noise. With `--measured=FOLDER`, the tritium fit takes the real
curve instead; see measured.py.
"""

import sys
import time
from pathlib import Path

import measured
import numpy as np
from common import ALPHA, fractional_run, halves, race, require_agreement, rough, show, unit_box
from threadpoolctl import threadpool_limits

from fracdg import Adaptive, Problem, ReducedModel, TimeGrid, fit, solve

GRID = TimeGrid.uniform(1, 1024)
TIMES = np.geomspace(0.002, 1, 50)
NOISE = 0.01  # of the largest value


def single_run(mesh):
    return fractional_run(mesh, GRID)


def noisy(values):
    return values + NOISE * np.abs(values).max() * np.random.default_rng(0).standard_normal(values.shape)


def sweep():
    def problem_of(mesh, alpha, diffusivity):
        return Problem(mesh, alpha, initial=rough, diffusivity=diffusivity)

    pairs = [(alpha, value) for alpha in np.linspace(0.3, 0.9, 10) for value in np.geomspace(0.3, 3, 10)]

    def runs(mesh):
        with ReducedModel() as reduced:
            return [solve(problem_of(mesh, *pair), GRID, reuse=reduced) for pair in pairs]

    (unit, seconds), (_, solutions) = race([single_run, runs], 2, 512)
    fresh = solve(problem_of(solutions[0].problem.mesh, *pairs[-1]), GRID)
    require_agreement(solutions[-1].integral(), fresh.integral(), 2e-8)
    solves = sum(solution.stats.solves for solution in solutions)
    details = f"{seconds:.1f} s, {solves} sparse solves; one run {unit:.1f} s"
    show("512^2, 100 runs of 1,024 steps over alpha and the diffusivity, in single runs", seconds / unit, details)


def timed_fit(case, dimension, cells, model_on, points, truth, start):
    def observe(solution, times):
        return solution.probe(points, times)

    values = noisy(observe(solve(model_on(unit_box(dimension, cells))(**truth), Adaptive(TIMES, 1e-6)), TIMES))
    bounds = {name: (0, 1 if name == "alpha" else None) for name in start}

    def fitted(mesh):
        return fit(model_on(mesh), observe, TIMES, values, start, bounds)

    (unit, seconds), (_, result) = race([single_run, fitted], dimension, cells, rounds=2)
    if not result.converged or any(abs(result.values[name] - truth[name]) > 4 * result.errors[name] for name in truth):
        raise SystemExit(f"the fit has missed {truth}:\n{result}")
    show(case, seconds / unit, f"{seconds:.1f} s, {result.solves} solves; one run {unit:.1f} s")


def square():
    def model_on(mesh):
        return lambda alpha, diffusivity: Problem(mesh, alpha, initial=rough, diffusivity=diffusivity)

    case = "512^2, a fit of those two to a probe at 50 times"
    truth = {"alpha": ALPHA, "diffusivity": 1}
    timed_fit(case, 2, 512, model_on, [[0.5, 0.5]], truth, {"alpha": 0.4, "diffusivity": 3})


def cube():
    def model_on(mesh):
        domain = halves(mesh)
        return lambda alpha, left, right: Problem(domain, alpha, initial=rough, diffusivity={1: left, 2: right})

    case = "48^3, a fit of alpha and two regions' diffusivities to two probes"
    points = [[0.25, 0.5, 0.5], [0.75, 0.5, 0.5]]
    truth = {"alpha": ALPHA, "left": 1, "right": 0.2}
    timed_fit(case, 3, 48, model_on, points, truth, {"alpha": 0.4, "left": 0.33, "right": 0.6})


def tritium(folder=None):
    """The two-region model, which AdePy has as an inverse Laplace transform on a half line."""
    import lmfit
    from adepy.uniform.oneD import mpne

    def curve(times, dispersion, beta, omega):
        def step(t):
            dispersivity = dispersion / measured.COLUMN_DISPERSION
            # With a porosity of 1, the Darcy flux is the mean velocity, and the mobile water moves at 1 / beta.
            arguments = {"n": 1, "rhob": 0, "phi": beta, "f": beta, "alfa": omega, "inflowbc": "dirichlet"}
            return np.ravel(mpne(1.0, 1.0, t, 1 / beta, dispersivity, **arguments))

        values = step(times)
        values[times > measured.PULSE] -= step(times[times > measured.PULSE] - measured.PULSE)
        return values

    times = np.linspace(0.5, 7.5, 36)
    times, values = measured.read_tritium(folder) if folder else (times, noisy(curve(times, 15.55, 0.822, 0.872)))
    model, parameters = measured.TRITIUM_FITS["two regions"]
    # From the far starts of measured.py, lmfit may end at beta = 1, which is the model without an immobile zone.
    near = {"dispersion": 25, "beta": 0.7, "omega": 1.5}
    parameters = {name: (near[name], None, bounds) for name, (*_, bounds) in parameters.items()}
    peer = lmfit.Model(curve)
    start = peer.make_params(
        **{name: {"value": p[0], "min": 0, "max": p[2][1] or np.inf} for name, p in parameters.items()}
    )
    seconds = [np.inf, np.inf]
    for _ in range(2):  # The first round compiles.
        started = time.perf_counter()
        theirs = peer.fit(values, start, times=times)
        between = time.perf_counter()
        ours = measured.fit_probe(model, parameters, 0, 1, times, values)
        seconds = np.minimum(seconds, [between - started, time.perf_counter() - between])
    if any(abs(theirs.best_values[name] - ours.values[name]) > 0.1 * ours.errors[name] for name in parameters):
        raise SystemExit(f"the fits differ:\n{ours}\n{theirs.best_values}")
    case = f"the two-region fit to {'the' if folder else 'a made-up'} tritium curve, in fits by lmfit with AdePy"
    show(case, seconds[1] / seconds[0], f"{seconds[1]:.2f} s, {ours.solves} solves; {seconds[0]:.2f} s")


if __name__ == "__main__":
    threadpool_limits(1)
    folders = [Path(word.removeprefix("--measured=")) for word in sys.argv[1:] if word.startswith("--measured=")]
    comparisons = {"sweep": sweep, "square": square, "cube": cube, "tritium": lambda: tritium(*folders)}
    for dimension in (2, 3):  # compiles the forms
        solve(Problem(halves(unit_box(dimension, 8)), ALPHA, diffusivity={1: 1, 2: 2}), GRID)
        single_run(unit_box(dimension, 8))
    print("| case | ratio | measured |\n| --- | ---: | --- |")
    for name in [word for word in sys.argv[1:] if not word.startswith("--")] or comparisons:
        comparisons[name]()
