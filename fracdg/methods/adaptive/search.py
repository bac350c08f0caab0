"""The search for a grid: a march that rejects the steps whose jump is too large.

The error of a step is about its jump at the start. It has nearly zero mean, so at a later target it has faded by
the step's length over the distance at least. Steps therefore shrink geometrically towards each singularity, and the
degree falls with the weight of a step, as in hp methods.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from fracdg.arrays import Array
from fracdg.errors import SolverError
from fracdg.methods.run import Run
from fracdg.methods.step import StepResult
from fracdg.restart.file import Snapshot, State
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.growing import GrowingHistory

SHORTEST = 2.0**-44
"""Of a step, relative to the time at which it starts."""

_EARLIEST = 1e-24  # the shortest first step, relative to the first target
_HIGHEST_DEGREE = 8
_DEGREES_PER_DIGIT = 0.6
_MOST_STEPS = 50_000
_MOST_HOPELESS = 200  # steps in a row that are as short as can be


class Marchable(ABC):
    """Equations in space that can take a step. `initial_load` and `start` have shape (width,)."""

    run: Run
    initial_load: Array
    start: Array

    @abstractmethod
    def attempt(self, nodes: Array, known: Array, guess: Array) -> StepResult:
        """The step between two nodes, of the degree that `known` (size, width) has."""

    @abstractmethod
    def norms(self, vectors: Array) -> Array:
        """L2 norms, equal on all ranks."""

    def memory(self) -> Any:
        """Of its linear solver, if it has one, for a checkpoint."""
        return None

    def recall(self, memory: Any) -> None:
        return None


class Search:
    """`tolerance` bounds each step's weighed jump, relative to the largest norm so far or to `scale`. Collective."""

    def __init__(self, model: Marchable, targets: Array, tolerance: float, scale: float) -> None:
        self._model, self._targets, self._tolerance = model, targets, tolerance
        self._earliest = _EARLIEST * targets[0]
        width = model.start.size
        self._history = GrowingHistory(model.run.kernel, self._earliest / 2, targets[-1], _HIGHEST_DEGREE + 1, width)
        self._supplied, self._value = model.initial_load.copy(), model.start
        self._length, self._hopeless = min(30 * tolerance, 0.1) * targets[0], 0
        self.points = [0.0]
        self.degrees: list[int] = []
        self.at_targets: list[Array] = []
        self.scale = max(scale, float(model.norms(model.start)))
        self.failure: str | None = None

    @property
    def space(self) -> TimeSpace:
        return TimeSpace(np.array(self.points), np.array(self.degrees))

    def finish(self) -> None:
        """March to the last target, or until `failure` says why not."""
        self._model.run.follow("search", self)
        with self._model.run.bar("choosing steps", None) as advance:
            while len(self.at_targets) < self._targets.size and self.failure is None:
                self._advance()
                advance(1)
                if len(self.degrees) > _MOST_STEPS + self._targets.size or self._hopeless > _MOST_HOPELESS:
                    self.failure = "the steps have become too many or too short: it blows up, or the data is too rough"
                self._model.run.tick()

    def state(self) -> State:
        values = {name: getattr(self, name) for name in ("points", "degrees", "scale", "failure")}
        values |= {"length": self._length, "hopeless": self._hopeless, "solver": self._model.memory()}
        vectors = {"history": self._history.state, "supplied": self._supplied, "value": self._value}
        return State(
            values, {**vectors, "at_targets": np.reshape(self.at_targets, (len(self.at_targets), self._value.size))}
        )

    def restore(self, values: Mapping[str, Any], snapshot: Snapshot, part: str) -> None:
        self.points, self.degrees, self.scale, self.failure = (
            values[name] for name in ("points", "degrees", "scale", "failure")
        )
        self._length, self._hopeless = values["length"], values["hopeless"]
        self._history.last_length = float(np.diff([0, *self.points])[-1])
        self._value = np.empty_like(self._value)
        self.at_targets = [self._value] * int(np.searchsorted(self._targets, self.points[-1], "right"))
        vectors = self.state().vectors
        for name, array in vectors.items():
            snapshot.fill(f"{part}/{name}", array)
        self.at_targets = list(vectors["at_targets"])
        self._model.recall(values["solver"])

    def _advance(self) -> None:
        start, target = self.points[-1], self._targets[len(self.at_targets)]
        shortest = max(SHORTEST * start, self._earliest)
        length, rejections = max(self._length, shortest), 0
        while True:
            remaining = target - start
            is_shortest = length <= shortest or remaining < 2 * shortest
            end = target if remaining < max(1.1 * length, 2 * shortest) else start + min(length, remaining / 2)
            length = end - start
            weight = length / (target - start)
            degree = min(max(math.ceil(_DEGREES_PER_DIGIT * math.log10(weight / self._tolerance)), 1), _HIGHEST_DEGREE)
            known = -self._history.past(length, degree)
            known[0] += self._supplied
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    result = self._model.attempt(np.array([start, end]), known, self._value)
                    excess, scale = self._judge(result.values, weight)
            except SolverError as error:
                if is_shortest or self._model.run.reaction is None:
                    self.failure = str(error)
                    return
                length, rejections = max(length / 4, shortest), rejections + 1
                continue
            if excess <= 1 or is_shortest:
                break
            # If the first cut has not helped, the step holds a singularity, and its error falls slowly.
            cut = min((0.5 / excess) ** (1 / (degree + 2)), 0.8) if not rejections else 0.4
            length, rejections = max(length * max(cut, 0.2), shortest), rejections + 1

        growth = (0.5 / max(excess, 1e-30)) ** (1 / (degree + 2))
        if not rejections and self._history.last_length:
            growth *= max(length / self._history.last_length, 1) ** 0.8  # in a layer, growth goes on
        self._length = length * min(growth, 1 if rejections > 1 else 8)
        self._hopeless = self._hopeless + 1 if excess > 1 else 0
        self._accept(end, degree, result, scale)

    def _judge(self, values: Array, weight: float) -> tuple[float, float]:
        """The step's error over what is allowed, and the new scale."""
        jump = (-1.0) ** np.arange(len(values)) @ values - self._value
        jump_size, end_size = self._model.norms(np.array([jump, values.sum(axis=0)]))
        if not np.isfinite(jump_size + end_size):
            raise SolverError("the solution overflows")
        scale = max(self.scale, end_size)
        return weight * jump_size / (self._tolerance * scale) if scale else 0.0, scale

    def _accept(self, end: float, degree: int, result: StepResult, scale: float) -> None:
        self._history.absorb(end - self.points[-1], result.outflow)
        if result.supplied is not None:
            self._supplied += result.supplied
        self._value, self.scale = result.values.sum(axis=0), scale
        self.points.append(end)
        self.degrees.append(degree)
        if end == self._targets[len(self.at_targets)]:
            self.at_targets.append(self._value)
