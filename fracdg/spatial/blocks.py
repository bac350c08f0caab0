"""Linear solves that couple the Legendre coefficients of a step."""

from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import linalg

from fracdg.arrays import Array
from fracdg.errors import SolverError
from fracdg.spatial.solvers import TOLERANCE, ShiftedSolver

RESTART = 30

_INNER_TOLERANCE = 0.02
_MOST_ITERATIONS = 600

Operator = Callable[[Array], Array]
"""On arrays (size, width)."""


class BlockSolver:
    """Solves M U + W K U - N(U) = B for U (size, width) by flexible GMRES. Collective.

    W has complex eigenvalues, and PETSc is real. With a the geometric mean of their sizes, the preconditioner is
    (W / a)^(-1/2) times solves with M + a K. That puts the spectrum on a short segment, whatever K is, so one real
    factorisation serves every degree.
    """

    def __init__(self, solver: ShiftedSolver) -> None:
        self.solver, self.system = solver, solver.system
        self._shell = _Shell()
        self._by_size: dict[int, tuple[Any, Any, Any]] = {}

    def solve(
        self,
        block: Array,
        right: Array,
        guess: Array | None,
        tolerance: float = TOLERANCE,
        coupling: Operator | None = None,
        damping: Array | None = None,
    ) -> Array:
        """`coupling` is N. If it resembles -damping M, that matrix (size, size) improves the preconditioner."""
        system, size = self.system, len(right)
        if size == 1 and coupling is None:
            return self.solver.solve(block[0, 0], right[0], None if guess is None else guess[0], tolerance)[None]
        if system.size == 0:
            return right

        def operator(values: Array) -> Array:
            product = system.mass(values) + block @ system.stiffness(values)
            return product if coupling is None else product - coupling(values)

        self._shell.operator, self._shell.preconditioner = operator, self._preconditioner(block, damping)
        ksp, x, b = self._krylov(size)
        b.array_w[:], x.array_w[:] = right.ravel(), 0 if guess is None else guess.ravel()
        ksp.setTolerances(tolerance, 0.0, 1e30, _MOST_ITERATIONS)
        self._shell.failure, self._shell.shape = None, right.shape
        ksp.solve(b, x)
        if self._shell.failure is not None:
            raise self._shell.failure
        if ksp.getConvergedReason() < 0:
            raise SolverError(f"the linear solve of a step did not converge in {ksp.getIterationNumber()} iterations")
        return x.array_r.reshape(right.shape).copy()

    def _preconditioner(self, block: Array, damping: Array | None) -> Operator:
        identity = np.eye(len(block))
        undamp = identity if damping is None else np.linalg.inv(identity + damping)
        block = undamp @ block
        mean = np.exp(np.linalg.slogdet(block)[1] / len(block))
        # On very short steps K hardly counts, and the mix tends to the identity.
        easy = 1 / (1 + mean * self.system.highest)
        mix = np.linalg.inv(np.real(linalg.sqrtm(easy * identity + (1 - easy) * block / mean))) @ undamp
        weight = self.solver.cheapest_near(mean, 1.1 if len(block) == 1 else 1.5)
        return lambda residuals: np.array(
            [self.solver.solve(weight, residual, tolerance=_INNER_TOLERANCE) for residual in mix @ residuals]
        )

    def _krylov(self, size: int) -> tuple[Any, Any, Any]:
        if size not in self._by_size:
            system = self.system
            sizes = ((size * system.width, size * system.size),) * 2
            matrix = PETSc.Mat().createPython(sizes, self._shell, comm=system.comm)
            matrix.setUp()
            ksp = PETSc.KSP().create(system.comm)
            ksp.setOperators(matrix)
            ksp.setType("fgmres")
            ksp.setGMRESRestart(RESTART)
            ksp.setInitialGuessNonzero(True)
            ksp.getPC().setType("python")
            ksp.getPC().setPythonContext(self._shell)
            self._by_size[size] = ksp, *matrix.createVecs()
            for owned in (matrix, *self._by_size[size]):
                system.cleanup.callback(owned.destroy)
        return self._by_size[size]


class _Shell:
    """PETSc's callbacks. An exception must not pass through PETSc, so it is kept, and NaN ends the iteration."""

    operator: Operator
    preconditioner: Operator
    failure: Exception | None
    shape: tuple[int, ...]

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._call(self.operator, x, y)

    def apply(self, _: Any, x: Any, y: Any) -> None:
        self._call(self.preconditioner, x, y)

    def _call(self, action: Operator, x: Any, y: Any) -> None:
        try:
            y.array_w[:] = np.nan if self.failure else action(x.array_r.reshape(self.shape)).ravel()
        except (SolverError, ValueError) as error:
            self.failure, y.array_w[:] = error, np.nan
