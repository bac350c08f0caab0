"""One step of the scheme, given what the earlier steps contribute."""

from dataclasses import dataclass

import numpy as np

from fracdg.arrays import Array
from fracdg.methods.run import Run
from fracdg.spatial.loads import Drive
from fracdg.temporal.kernel import INTEGRAL


@dataclass
class StepLoad:
    """Legendre coefficients (size, width) on one step, by channel; None where there is nothing."""

    rate: Array | None = None
    memory: Array | None = None
    boundary: Array | None = None

    def add(self, drive: Drive, coefficients: Array) -> None:
        earlier, vectors = getattr(self, drive.channel), drive.expand(coefficients)
        setattr(self, drive.channel, vectors if earlier is None else earlier + vectors)


@dataclass(frozen=True)
class StepResult:
    values: Array
    """The coefficients (size, width) of the solution."""
    outflow: Array
    """What the history must remember: K U less the loads that share its memory."""
    supplied: Array | None
    """The integral (width,) over the step of the loads without memory."""


class Stepper:
    """Solves M U + W (K U - H) = known + R I F, where W is the step's own block of R I^alpha. Collective."""

    def __init__(self, run: Run, solves: int) -> None:
        self.system, self.kernel = run.system, run.kernel
        self.solver = run.solver(solves)

    def step(self, length: float, known: Array, load: StepLoad, guess: Array) -> StepResult:
        """`known` has shape (size, width), and is overwritten."""
        degree, memory = len(known) - 1, load.memory
        block = self.kernel.own_block(length, degree)
        if load.boundary is not None:
            by_mass, by_stiffness = self.system.couple(load.boundary)
            known -= by_mass
            memory = -by_stiffness if memory is None else memory - by_stiffness
        if load.rate is not None:
            known += INTEGRAL.own_block(length, degree) @ load.rate
        if memory is not None:
            known += block @ memory
        values = self.solver.solve(block[0, 0], known[0], guess)[None]
        self.system.conserve(values, known)
        outflow = self.system.outflow(values)
        if memory is not None:
            outflow -= memory
        return StepResult(values, outflow, None if load.rate is None else length * load.rate[0])


class Predictor:
    """A first guess for iterative solves, by extrapolation from the ends of the last steps."""

    _WEIGHTS = ([1.0], [2.0, -1.0], [3.0, -3.0, 1.0], [4.0, -6.0, 4.0, -1.0], [5.0, -10.0, 10.0, -5.0, 1.0])

    def __init__(self, start: Array, is_smooth: bool) -> None:
        self.recent = np.tile(start, (len(self._WEIGHTS) if is_smooth else 1, 1))

    def guess(self, step: int) -> Array:
        depth = len(self.recent)
        weights, order = np.zeros(depth), min(depth, 1 + step // 3)
        weights[(step - 1 - np.arange(order)) % depth] = self._WEIGHTS[order - 1]
        return weights @ self.recent

    def record(self, step: int, values: Array) -> None:
        values.sum(axis=0, out=self.recent[step % len(self.recent)])
