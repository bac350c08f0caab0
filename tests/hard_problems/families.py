"""The kinds of trials. Each has its own seeds."""

from collections.abc import Callable
from dataclasses import dataclass

from hard_problems.changes import generate_sequence
from hard_problems.comparison import judge
from hard_problems.generator import generate
from hard_problems.many_times import generate_with_many_times, judge_sample, solve_and_sample
from hard_problems.reusing import judge_sequence, solve_sequence
from hard_problems.running import solve_case
from hard_problems.varying import generate_restated, judge_restated, solve_restated


@dataclass(frozen=True)
class Family:
    generate: Callable
    """From a seed to a trial, which prints as its description."""
    solve: Callable
    """From a trial and a communicator to its results. Collective."""
    judge: Callable
    """From a trial and its results to a `Verdict`."""
    count: int
    """The trials in a full run."""


FAMILIES = {
    "single": Family(generate, solve_case, judge, 1000),
    "reuse": Family(generate_sequence, solve_sequence, judge_sequence, 100),
    "times": Family(generate_with_many_times, solve_and_sample, judge_sample, 100),
    "varying": Family(generate_restated, solve_restated, judge_restated, 100),
}
