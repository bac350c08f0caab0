"""The hp controller: it chooses the length and the degree of each step, and rejects steps whose jump is too large.

The error of a step is about its jump at the start. It has nearly zero mean, so at the next target T it is taken to
have faded by the step's weight w = length / (T - start), and by less if the solution oscillates. The error indicator is
w |jump| / (tolerance max |U|), and a step is accepted if that is at most 1. Steps therefore shrink geometrically
towards each singularity, and their degree falls with their weight, as in hp methods.

The jump cannot show a pulse that is much shorter than the step, so steps end at the breaks of the data. Where those
are too many, a step may hold several if it is no longer than its distance from the target. The solution there depends
smoothly on the data in the step, so the exact moments of the data stand in for its detail.

If the targets are many, a step may pass some of them. Its polynomial is then the solution there, so its whole jump
counts, and it stays within one smooth piece of the data.
"""

import math

import numpy as np

from fracdg.algebra.equation import StepSolver
from fracdg.algebra.loads import LoadVectors, summed
from fracdg.algebra.system import SemiDiscreteSystem
from fracdg.errors import SolverError
from fracdg.quadrature.legendre import legendre
from fracdg.stepping.adaptive.goal import SHORTEST_STEP, Goal
from fracdg.stepping.march import numbered
from fracdg.stepping.observer import Observer, SavedState, State
from fracdg.stepping.step import Stepper, StepResult
from fracdg.support.arrays import Array
from fracdg.temporal.exponential_sums import exponential_sums
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.projection import padded

# Checkpoints depend on these two.
_HIGHEST_DEGREE = 8
_EARLIEST = 1e-24  # the shortest first step, relative to the first target

_DEGREES_PER_DIGIT = 0.6  # On a geometric grid, each degree gains about 1.7 digits.
_FIRST_STEP_PER_TOLERANCE = 30  # A first jump is about 1 / 30 of the norm, so its indicator is then near 1.
_LONGEST_FIRST_STEP = 0.1  # of the first target
_STRETCH = 1.1  # A step may be this much longer than proposed if it then reaches the target.

# The next length is the last one times (_AIM / indicator)^(1 / (degree + 2)), within these limits.
_AIM = 0.5  # An indicator of 1 would have every second step rejected.
_MOST_GROWTH = 8
_TREND = 0.8  # In a layer, steps go on growing: this power of the last ratio of lengths is applied again.
_MILDEST_CUT = 0.8
_DEEPEST_CUT = 0.2
_SINGULAR_CUT = 0.4  # If the first cut has not helped, the step holds a singularity, and its error falls slowly.
_FAILURE_CUT = 0.25  # after Newton's method has failed
_SMALLEST_INDICATOR = 1e-30  # It keeps a solution without jumps from dividing by zero.

_PASSING_WEIGHT = 8.0  # Inside a step the error is about the jump, which overstates that at a node by so much.
_CHECKS_PER_STEP = 5  # of the targets that a step passes. They include the first, near which the error is largest.

_MOST_GUESSED_FLOATS = 3e7  # on a rank. They only save iterations, and may not take much memory.
_ITERATION_SHARE = 0.01  # of the tolerance. What nonlinear steps leave here shows in the comparison that follows.
_MOST_STEPS = 50_000
_STEPS_PER_BREAK = 50  # allowed beyond that, for the layer that follows each break
_MOST_FORCED_STEPS = 200  # in a row, that are accepted only because they cannot be shorter
_FEW_BREAKS = 256  # Up to so many, a step for each costs no more than a usual run.


class HpController:
    """A march to the targets of `goal` that chooses its own grid. Collective.

    `tolerance` is that of the error indicator. `scale` is a lower bound of the largest norm, if one is known.
    """

    def __init__(
        self, system: SemiDiscreteSystem, solver: StepSolver, goal: Goal, tolerance: float, scale: float
    ) -> None:
        self._system = system
        self._stepper = Stepper(system, solver, _ITERATION_SHARE * tolerance)
        self._targets = goal.targets
        # Streamed data is too costly to be parted into smooth pieces.
        self._may_pass = goal.is_dense and all(load.factors is not None for load in system.loads)
        self._features = goal.features
        self._tolerance = tolerance
        breaks = goal.features.breaks.size
        # A reaction responds to the height of a pulse, which its moments do not tell.
        self._stops_at_every_break = breaks <= _FEW_BREAKS or system.reaction is not None
        self._most_steps = _MOST_STEPS + goal.targets.size + _STEPS_PER_BREAK * breaks
        self._earliest = _EARLIEST * goal.targets[0]
        self._histories = {
            kernel: exponential_sums(
                kernel, self._earliest / 2, goal.targets[-1], _HIGHEST_DEGREE, system.unknowns.owned
            )
            for kernel in system.history_kernels
        }
        self._value = system.initial_value[0]  # at the last node
        self._next_length = min(_FIRST_STEP_PER_TOLERANCE * tolerance, _LONGEST_FIRST_STEP) * goal.targets[0]
        self._forced_steps = 0
        self._floats_per_step = (_HIGHEST_DEGREE + 1) * system.unknowns.total / system.unknowns.comm.size

        self.points = [0.0]
        self.degrees: list[int] = []
        self.jumps: list[float] = []
        """The L2 norm of the jump at the start of each step."""
        self.guesses: dict[int, Array] = {}
        """The coefficients of a nonlinear problem on its first steps, from which a second solve can start."""
        self.checked_targets: list[float] = []
        """All that are nodes, and a few of those inside each step."""
        self.at_targets: list[Array] = []
        """The solution at those."""
        self.scale = max(scale, float(system.norms(self._value)))
        """The largest L2 norm so far."""
        self.failure: str | None = None

    @property
    def time_space(self) -> TimeSpace:
        return TimeSpace(np.array(self.points), np.array(self.degrees))

    def finish(self, observer: Observer) -> None:
        """March to the last target, or until `failure` says why not."""
        observer.follow("search", self)
        with observer.progress.bar("choosing steps", None) as advance:
            while self.points[-1] < self._targets[-1] and self.failure is None:
                self._advance()
                advance(1)
                if len(self.degrees) > self._most_steps or self._forced_steps > _MOST_FORCED_STEPS:
                    self.failure = "the steps have become too many or too short: it blows up, or the data is too rough"
                observer.step_done()

    def state(self) -> State:
        values = {
            "points": self.points,
            "degrees": self.degrees,
            "jumps": self.jumps,
            "checked": self.checked_targets,
            "scale": self.scale,
            "failure": self.failure,
            "length": self._next_length,
            "hopeless": self._forced_steps,
            "solver": self._stepper.solver.state(),
        }
        vectors = {
            **numbered("history", (history.state for history in self._histories.values())),
            "supplied": self._stepper.accumulated_source,
            "value": self._value,
            "at_targets": np.reshape(self.at_targets, (len(self.at_targets), self._value.size)),
        }
        return State(values, vectors)

    def restore(self, saved: SavedState) -> None:
        self.points = saved.values["points"]
        self.degrees = saved.values["degrees"]
        # A checkpoint without them has an order of at most 1, for which they are not needed.
        self.jumps = saved.values.get("jumps", [0.0] * len(self.degrees))
        self.scale = saved.values["scale"]
        self.failure = saved.values["failure"]
        self._next_length = saved.values["length"]
        self._forced_steps = saved.values["hopeless"]
        self._stepper.longest = np.diff(self.points).max(initial=0)
        self._value = np.empty_like(self._value)
        self.checked_targets = saved.values.get("checked", self._targets[: self._reached(self.points[-1])].tolist())
        self.at_targets = [self._value] * len(self.checked_targets)
        vectors = self.state().vectors
        saved.fill(vectors)
        self.at_targets = list(vectors["at_targets"])
        self._stepper.solver.restore(saved.values["solver"])

    def _advance(self) -> None:
        """Try shorter and shorter steps until one is accepted."""
        start = self.points[-1]
        next_target = self._targets[self._reached(start)]
        shortest = max(SHORTEST_STEP * start, self._earliest)
        length = max(self._next_length, shortest)
        rejections = 0
        while True:
            target = max(next_target, self._furthest_target(start, length, shortest))
            is_shortest = length <= shortest or target - start < 2 * shortest
            planned_end = _end_towards(target, start, length, shortest)
            end = self._end_for_data(start, planned_end, target, shortest)
            length = end - start
            degree, weight = self._degree_and_weight(min(length / (target - start) / self._system.damping, 1))
            if end > next_target:
                degree = self._degree_and_weight(_PASSING_WEIGHT)[0]
                weight = _PASSING_WEIGHT
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    load = self._load(end, degree)
                    result = self._try_step(end, degree, load)
                    indicator, jump, scale = self._error_indicator(result.values, weight)
                    if end > next_target and load.prescribed is not None:
                        indicator = max(indicator, self._boundary_indicator(load.prescribed))
            except SolverError as error:
                if is_shortest or self._system.reaction is None:
                    self.failure = str(error)
                    return
                cut = _FAILURE_CUT
            else:
                if indicator <= 1 or is_shortest:
                    break
                cut = _SINGULAR_CUT if rejections else min(_step_factor(indicator, degree), _MILDEST_CUT)
            length = max(length * max(cut, _DEEPEST_CUT), shortest)
            rejections += 1

        self._next_length = self._proposal(length, planned_end - start, _step_factor(indicator, degree), rejections)
        self._forced_steps = self._forced_steps + 1 if indicator > 1 else 0
        self.jumps.append(jump)
        self._accept(end, degree, result, scale)

    def _reached(self, time: float) -> int:
        """The number of targets up to this time."""
        return int(np.searchsorted(self._targets, time, "right"))

    def _furthest_target(self, start: float, length: float, shortest: float) -> float:
        """That a step of this length may end at, or 0. The first step passes none, since it holds the initial layer."""
        if not (self._may_pass and start):
            return 0.0
        reach = start + length
        for times in (self._features.breaks, self._features.cuts, self._features.pieces):
            reach = min([reach, *_between(times, start + 2 * shortest, reach)[:1]])
        count = self._reached(reach)
        return float(self._targets[count - 1]) if count else 0.0

    def _degree_and_weight(self, weight: float) -> tuple[int, float]:
        digits = math.log10(weight / self._tolerance)
        degree = min(max(math.ceil(_DEGREES_PER_DIGIT * digits), 1), _HIGHEST_DEGREE)
        if self._stops_at_every_break:
            return degree, weight
        # The error is orthogonal to linear functions from degree 2 on, so it fades like the weight squared. Without
        # that allowance, the noise in a long table would ask for a step in each of its rows.
        return max(degree, 2), weight**2

    def _proposal(self, length: float, planned: float, factor: float, rejections: int) -> float:
        """The length of the next step, after one of this length, which the data may have cut from the `planned` one."""
        if rejections:
            return length * min(factor, _MOST_GROWTH if rejections == 1 else 1)
        if self.degrees:
            factor *= max(length / (self.points[-1] - self.points[-2]), 1) ** _TREND
        proposal = length * min(factor, _MOST_GROWTH)
        return max(proposal, min(planned, _MOST_GROWTH * length)) if length < planned else proposal

    def _end_for_data(self, start: float, end: float, target: float, shortest: float) -> float:
        """The end of a step from `start` that reaches as far towards `end` as the features of the data allow."""
        # No step could tell these times from its start or from the target.
        earliest = start + 2 * shortest
        latest = target * (1 - 4 * SHORTEST_STEP)
        if self._system.reaction is not None:
            end = min([end, *_between(self._features.pieces, earliest, min(end, latest))[:1]])
        breaks = _between(self._features.breaks, earliest, min(end, latest))
        if breaks.size and self._stops_at_every_break:
            return float(breaks[0])
        cuts = _between(self._features.cuts, earliest, min(end, latest))
        if cuts.size and end == target:
            end = max((start + target) / 2, cuts[0])
        elif breaks.size == 1:
            return float(breaks[0])
        # Ending on the last break leaves the next step a smooth start.
        breaks = _between(breaks, (start + end) / 2, end)
        return float(breaks[-1] if breaks.size else end)

    def _nodes(self, end: float) -> Array:
        """Those of the last step, and the end of the next."""
        return np.array([self.points[-2] if self.degrees else 0.0, self.points[-1], end])

    def _load(self, end: float, degree: int) -> LoadVectors:
        nodes = np.array([self.points[-1], end])
        return summed(load.vectors(load.coefficients(nodes, degree)[0]) for load in self._system.loads)

    def _try_step(self, end: float, degree: int, load: LoadVectors) -> StepResult:
        nodes = self._nodes(end)
        past = np.zeros((degree + 1, self._value.size))
        for history in self._histories.values():
            past += history.past(nodes, degree=degree)[0]
        return self._stepper.step(nodes[1], end - nodes[1], degree, past, load, self._value)

    def _error_indicator(self, values: Array, weight: float) -> tuple[float, float, float]:
        """That of a step with these coefficients, the norm of its jump, and the new `scale`."""
        at_start = (-1.0) ** np.arange(len(values)) @ values
        at_end = values.sum(axis=0)
        jump, norm = self._system.norms(np.array([at_start - self._value, at_end]))
        if not np.isfinite(jump + norm):
            raise SolverError("the solution overflows")
        scale = max(self.scale, norm)
        indicator = weight * jump / (self._tolerance * scale) if scale else 0.0
        return indicator, float(jump), scale

    def _boundary_indicator(self, prescribed: Array) -> float:
        """Prescribed values are exact only at the nodes, and the free ones need not feel their error in between."""
        sizes = self._system.largest(np.abs(prescribed).max(axis=1, initial=0))
        return float(sizes[-1] / (self._tolerance * sizes.max())) if sizes.any() else 0.0

    def _accept(self, end: float, degree: int, result: StepResult, scale: float) -> None:
        self._stepper.accept(result)
        for kernel, history in self._histories.items():
            history.update(self._nodes(end), padded(result.integrands[kernel], _HIGHEST_DEGREE + 1)[None])
        self._value = result.values.sum(axis=0)
        self.scale = scale
        if self._system.reaction is not None and len(self.guesses) * self._floats_per_step < _MOST_GUESSED_FLOATS:
            self.guesses[len(self.degrees)] = result.values
        start = self.points[-1]
        self.points.append(end)
        self.degrees.append(degree)
        targets = self._targets[self._reached(start) : self._reached(end)]
        if targets.size > _CHECKS_PER_STEP:
            targets = targets[np.linspace(0, targets.size - 1, _CHECKS_PER_STEP).astype(int)]
        if targets.size:
            self.checked_targets += targets.tolist()
            self.at_targets += list(legendre((targets - start) / (end - start), degree) @ result.values)


def _step_factor(indicator: float, degree: int) -> float:
    """The jump falls like the length to the power degree + 1, and the weight adds one more."""
    return (_AIM / max(indicator, _SMALLEST_INDICATOR)) ** (1 / (degree + 2))


def _end_towards(target: float, start: float, length: float, shortest: float) -> float:
    """The end of a step of about this length that leaves no sliver before the target."""
    remaining = target - start
    if remaining < max(_STRETCH * length, 2 * shortest):
        return target
    return start + min(length, remaining / 2)


def _between(times: Array, lower: float, upper: float) -> Array:
    """Those of the sorted times that lie strictly between the bounds."""
    return times[np.searchsorted(times, lower, "right") : np.searchsorted(times, upper, "left")]
