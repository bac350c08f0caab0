"""The stepping methods, which differ only in their history."""

import numpy as np

from fracdg import memory
from fracdg.arrays import Array
from fracdg.errors import SolverError
from fracdg.methods.run import Outcome, Run
from fracdg.methods.step import Predictor, StepLoad, Stepper
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.history import DirectHistory, ExponentialHistory, FFTHistory, History
from fracdg.trajectory import Trajectory

HISTORIES: dict[str, type[History]] = {"fft": FFTHistory, "exponential": ExponentialHistory, "direct": DirectHistory}

_WINDOW = 16


def require_memory(run: Run, method: str, space: TimeSpace, kept: Array) -> None:
    system = run.system
    history = HISTORIES[method].rows_kept(run.kernel, space) * system.width
    results = kept.size * space.size * system.local_size
    ways_out = ["keep fewer times with save=[...]"] if results > history / 10 else []
    ways_out += [
        "use method='exponential' or 'modal'" if method != "exponential" else "use method='modal' or more nodes"
    ]
    floats = history + results + 4 * _WINDOW * system.width
    memory.require(system.comm, floats, f"method={method!r}", f"To make it fit, {', and '.join(ways_out)}.")


class March:
    """A run through all steps of `space` that keeps the steps `kept`. Collective."""

    def __init__(self, run: Run, method: str, space: TimeSpace, kept: Array) -> None:
        require_memory(run, method, space, kept)
        self.run, self.method, self.space, self.kept = run, method, space, kept
        system, window = run.system, max(4, _WINDOW // space.size)
        self.history = HISTORIES[method](run.kernel, space, system.width, window)
        self._factored = [(drive, drive.coefficients(space.points, space.degree)) for drive in run.loads.factored]
        self._predictor = Predictor(run.start[0], is_smooth=space.degree == 0)
        self.done = 0
        self._supplied = run.loads.initial.copy()
        self._outflows = np.zeros((window, space.size, system.width))
        self._results = np.empty((kept.size, space.size, system.local_size))
        self._rows = dict(zip(kept.tolist(), range(kept.size), strict=True))

    def finish(self) -> Outcome:
        stepper = Stepper(self.run, self.space.steps)
        with stepper.solver, self.run.bar(self.method, self.space.steps) as advance:
            for window in self.history.windows():
                past, near = self.history.past(window), self.history.near(window)
                for index in range(len(window)):
                    self._step(stepper, past[index], near[index, :, : index * self.space.size])
                    advance(1)
                self._check_finite(self._outflows[len(window) - 1])
                self.history.absorb(window, self._outflows[: len(window)])
        return self.outcome()

    def outcome(self) -> Outcome:
        """The steps that are done."""
        count = int(np.searchsorted(self.kept, self.done))
        initial = self.run.system.spread(*self.run.start)
        trajectory = Trajectory(self.space, self.kept[:count], self._results[:count], None, initial)
        if isinstance(self.history, ExponentialHistory):
            details = {"exponentials": self.history.rates.size, "error_estimate": self.history.TOLERANCE}
            return Outcome(self.method, trajectory, details)
        return Outcome(self.method, trajectory, {"error_estimate": 0.0})

    def _step(self, stepper: Stepper, past: Array, near: Array) -> None:
        system, step, index = self.run.system, self.done, self.done % self.history.window
        past += near @ self._outflows[:index].reshape(near.shape[1], system.width)
        known = np.negative(past, out=past)
        known[0] += self._supplied
        load = self._load(step)
        result = stepper.step(self.space.lengths[step], known, load, self._predictor.guess(step))
        self._outflows[index] = result.outflow
        if result.supplied is not None:
            self._supplied += result.supplied
        self._predictor.record(step, result.values)
        if step in self._rows:
            system.spread(result.values, load.boundary, out=self._results[self._rows[step]])
        self.done += 1

    def _load(self, step: int) -> StepLoad:
        load = StepLoad()
        for drive, coefficients in self._factored:
            load.add(drive, coefficients[step])
        for drive in self.run.loads.streamed:
            load.add(drive, drive.coefficients(self.space.points[step : step + 2], self.space.degree)[0])
        return load

    def _check_finite(self, values: Array) -> None:
        if not self.run.system.comm.allreduce(bool(np.isfinite(values).all()), min):
            raise SolverError(f"the solution overflows before t = {self.space.points[self.done]:.6g}")
