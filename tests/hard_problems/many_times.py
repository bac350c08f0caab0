"""`Adaptive` with hundreds of requested times, most of which lie inside its steps."""

from dataclasses import replace

import numpy as np

import fracdg
from hard_problems import running
from hard_problems.case import Timing
from hard_problems.comparison import judge
from hard_problems.generator import Draw, generate_where

# The reference is taken at the first and the last time, at the nearest ones after breaks, and at so many others.
SAMPLES = 12
MOST_NODES = 800  # What happens between the nodes in time does not depend on the size of the mesh.


def generate_with_many_times(seed):
    """The times of the generated problem stay, since its pulses are only as short as can be found between those."""
    traits = []
    draw = Draw(seed, "many times", traits)
    case = generate_where(draw, lambda case: len(case.mesh.nodes) <= MOST_NODES)
    end = case.timing.times[-1]
    count = round(draw.scale(200, 1000))
    centre = end * draw.random.uniform(0.05, 0.9)
    spacings = {
        "uniform": np.linspace(0, end, count + 1)[1:],
        "geometric": np.geomspace(end * draw.scale(1e-12, 1e-2), end, count),
        "random": end * draw.random.uniform(0, 1, count),
        "clustered": centre * (1 + draw.scale(1e-6, 0.1) * np.linspace(0, 1, count)),
    }
    spacing = draw.pick({"uniform": 3, "geometric": 3, "random": 2, "clustered": 1})
    times = np.union1d(spacings[spacing], case.timing.times[case.timing.times > 0])
    timing = Timing(times, tol=draw.scale(1e-9, 1e-3))
    return replace(case, timing=timing, traits=(f"problem {case.seed} at {spacing} times", *case.traits))


def solve_and_sample(case, comm):
    """The sampled times, and the result at those. Collective."""
    solution = running.attempt(running.state(case, comm), case.timing)
    times = case.timing.times
    if not isinstance(solution, fracdg.SolverError):
        times = _sample(case, solution.stats.grid.points)
    return times, running.result_of(solution, _at(case, times), comm)


def judge_sample(case, sampled):
    times, result = sampled
    return judge(_at(case, times), result)


def _at(case, times):
    return replace(case, timing=replace(case.timing, times=times))


def _sample(case, nodes):
    times = case.timing.times
    inside = np.setdiff1d(times, nodes)
    chosen = Draw(case.seed, "sample", []).random.permutation(inside if inside.size else times)[:SAMPLES]
    breaks = [t for term in case.terms for t in term.signal.times[1:-1] if t < times[-1]]
    after_breaks = times[np.searchsorted(times, breaks, side="right")]
    return np.unique([times[0], *chosen, *after_breaks, times[-1]])
