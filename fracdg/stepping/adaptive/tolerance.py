"""Meeting a tolerance: let the controller choose a grid, solve again with higher degrees, and compare."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np
from scipy import linalg

from fracdg.errors import SolverError
from fracdg.stepping.adaptive.controller import HpController
from fracdg.stepping.adaptive.goal import Goal
from fracdg.stepping.adaptive.integrators import Comparison, Integrator
from fracdg.stepping.observer import Observer, SavedState, State
from fracdg.stepping.outcome import SMALLEST_NORM, UNDERFLOW, Outcome, StoppedError
from fracdg.support.arrays import Array
from fracdg.temporal.grid import TimeSpace

_EXTRA_DEGREES = 2
_SAFETY = 4.0  # At a singularity, the higher degrees remove only a part of the error.
_NOISE = 1e-11  # what solvers, quadrature and sums of exponentials leave, and the comparison cannot see
_MOST_ROUNDS = 5

# The tolerance of the controller:
_FIRST_SLACK = 2.0  # times `tol` at first, since jumps overstate the error at the nodes
_GROWING_SLACK = 0.2  # the same with a reaction, which may amplify errors that diffusion would damp
_WAVE_SLACK = 4.0  # times the damping, at most. The lost oscillations are then mostly within `tol` at once.
_LOOSEST = 0.03  # Beyond this, steps are so long that their jumps tell little.
_TIGHTEST = 0.01 * _NOISE
_AIM = 0.3  # After a miss, it shrinks so that the estimate should be this share of `tol`,
_DEEPEST_CUT = 1e-3  # but by no more than this,
_MILDEST_CUT = 0.2  # and by no less, since the error falls in stairs.
_STALLED = 0.7  # An estimate that stays above this share of the last one no longer follows the controller.


@dataclass
class _Round:
    tolerance: float
    """Of the controller."""
    number: int = 1
    scale: float = 0.0
    last_estimate: float | None = None

    def state(self) -> State:
        return State(asdict(self))

    def restore(self, saved: SavedState) -> None:
        vars(self).update(saved.values)

    def is_last(self, estimate: float, tol: float) -> bool:
        has_stalled = self.last_estimate is not None and estimate > _STALLED * self.last_estimate
        is_at_noise = estimate < 2 * _NOISE or self.tolerance <= _TIGHTEST
        return self.number == _MOST_ROUNDS or is_at_noise or (has_stalled and self.tolerance < _DEEPEST_CUT * tol)

    def next(self, estimate: float, tol: float, scale: float) -> "_Round":
        cut = min(max(_AIM * tol / estimate, _DEEPEST_CUT), _MILDEST_CUT)
        return _Round(max(cut * self.tolerance, _TIGHTEST), self.number + 1, scale, estimate)


def error_estimate(comparison: Comparison, lost: float) -> float:
    """The estimated error of the solution of higher degrees, relative to its largest norm.

    `lost` is the result of `lost_oscillations`.
    """
    if not comparison.scale:
        return 0.0
    return float((_SAFETY * (comparison.distance + lost) + comparison.algebraic_error) / comparison.scale + _NOISE)


def lost_oscillations(time_space: TimeSpace, jumps: Array, targets: Array, damping: float) -> float:
    """Estimate the L2 norm, at the requested times, of the oscillations that are too fast for the steps.

    DG steps of every degree damp these, so comparing two degrees does not show them. `damping` is 2 - alpha for an
    order alpha > 1, and an oscillation of angular frequency omega then decays at the rate omega |cot(pi / alpha)|.
    A step of length tau and degree q resolves those with omega tau < q. The energy that it takes from the others is
    the square of its jump. The result is the largest, over the requested times T in `targets`, of

        sqrt(sum_n |jump_n|^2 exp(-2 |cot(pi / alpha)| q_n (T - t_(n-1)) / tau_n)).
    """
    if damping >= 1:
        return 0.0
    starts = time_space.points[:-1]
    rates = -time_space.degrees / np.diff(time_space.points) / math.tan(math.pi / (2 - damping))
    largest = 0.0
    # The sum falls from one target to the next unless a step starts between them.
    for target in np.unique(targets[np.searchsorted(targets, starts, "right")]):
        count = np.searchsorted(starts, target)
        remains = jumps[:count] * np.exp(-rates[:count] * (target - starts[:count]))
        largest = max(largest, float(linalg.norm(remains)))
    return largest


def integrate_to_tolerance(integrator: Integrator, goal: Goal, observer: Observer) -> Outcome:
    """Collective."""
    reaction = integrator.system.reaction
    slack = _GROWING_SLACK if reaction is not None and reaction.can_blow_up else _FIRST_SLACK
    damping = integrator.system.damping
    slack = min(slack, _WAVE_SLACK * damping)
    this_round = _Round(min(slack * max(goal.tol, _NOISE), _LOOSEST))
    while True:
        observer.follow("round", this_round)
        controller = HpController(integrator.system, integrator.solver, goal, this_round.tolerance, this_round.scale)
        controller.finish(observer)
        if controller.failure is not None:
            if not controller.degrees:
                raise SolverError(f"{controller.failure}, in the very first step")
            raise StoppedError(controller.failure, controller.points[-1], integrator.integrate(controller.time_space))

        chosen = controller.time_space
        higher = TimeSpace(chosen.points, chosen.degrees + _EXTRA_DEGREES)
        comparison = integrator.compare(controller, higher)
        if comparison.scale < SMALLEST_NORM:
            is_nonzero = bool(np.any(controller.at_targets))
            if integrator.system.unknowns.comm.allreduce(is_nonzero):
                raise SolverError(UNDERFLOW)
        lost = lost_oscillations(higher, np.array(controller.jumps), goal.targets, damping)
        estimate = error_estimate(comparison, lost)
        outcome = replace(comparison.outcome, error_estimate=estimate)
        if estimate <= goal.tol:
            return outcome
        if this_round.is_last(estimate, goal.tol):
            reason = f"tol = {goal.tol:g} cannot be met: the error estimate reached {estimate:.2g}"
            raise StoppedError(reason, goal.nodes[-1], outcome)
        this_round = this_round.next(estimate, goal.tol, comparison.scale)
        observer.forget("march")
