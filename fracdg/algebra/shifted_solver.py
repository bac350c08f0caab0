"""Sparse solves with M + a K, or in general with M_1 + a_2 M_2 + ... + a (K + C)."""

import itertools
import math
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

import numpy as np

from fracdg.algebra.frontal import FrontalFactors, FrontalPreconditioner
from fracdg.algebra.pencil import Pencil, local_rows
from fracdg.algebra.presets import (
    FRONTAL,
    Difficulty,
    Preset,
    choose_preset,
    is_factorisation,
    refuse_symmetric_solvers,
)
from fracdg.algebra.pruning import pruned_block
from fracdg.algebra.system import require_symmetry
from fracdg.errors import SolverError
from fracdg.support.arrays import Array

TOLERANCE = 1e-11
"""The relative residual of a full solve."""

Weights = tuple[float, ...]
"""The a_r of the parts of M after the first, if there are any, and then the a of the operator."""

_STALEST = 6.0  # the condition number that an old preconditioner may add
_TOO_MANY_ITERATIONS = 200  # Beyond this, a stronger preconditioner takes over.
_EPS = float(np.finfo(float).eps)
_NEARLY_SINGULAR = 1e-6  # the share of M that the rounding of a K may reach before the diagonal is enlarged
_DIAGONAL_EXCESS = 64 * _EPS  # It outweighs the rounding of assembly and elimination, so that no pivot turns negative.
_UNSTABLE = 1e4  # Frontal factors are given up if their error is this multiple of that of a stable elimination.
_DIVERGENCE_CODES = (82, 91)  # PETSC_ERR_CONV_FAILED and PETSC_ERR_NOT_CONVERGED
_prefixes = itertools.count()


class ShiftedSolver:
    """By Cholesky's method or conjugate gradients, and with a flow by LU or GMRES. Collective.

    As the weights change, the preconditioner is kept for as long as that pays. `expected_solves` is how many solves are
    likely to share them.
    """

    def __init__(self, pencil: Pencil, expected_solves: int) -> None:
        require_symmetry(pencil.has_symmetric_parts, "a solve by Cholesky's method or conjugate gradients")
        if pencil.drift is not None:
            refuse_symmetric_solvers(pencil.settings.petsc_options)
        self.solves = 0
        self.is_direct = False
        """Whether the preconditioner, once there is one, is a factorisation that needs no iteration."""
        self._pencil = pencil
        self._options = pencil.settings.petsc_options
        self._expected_solves = expected_solves
        self._matrix = pencil.mass.mat.duplicate()
        self._x, self._b = self._matrix.createVecs()
        self._ksp: Any = None
        self._pruned: Any = None
        self._preset: Preset | None = None
        self._frontal = FrontalPreconditioner()
        self._measured_error = 0.0  # of the last solve with frontal factors
        self._option_keys: list[str] = []
        self._weights: Weights = ()  # of the matrix
        self._prepared_weights: Weights = ()  # of the preconditioner
        self._scale = 1.0
        self._wasted_iterations = 0.0  # what a fresh preconditioner would have saved since the last one was set up
        self._difficulty = Difficulty.ORDINARY
        pencil.cleanup.callback(self.close)

    def close(self) -> None:
        self._drop_ksp()
        for petsc_object in (self._matrix, self._x, self._b):
            petsc_object.destroy()

    def solve(self, weights: Weights, right: Array, guess: Array | None = None, tolerance: float = TOLERANCE) -> Array:
        """A solve with the assembled matrix, to a relative residual. `BlockSolver` checks and refines the result."""
        if self._pencil.unknowns.total == 0:
            return np.zeros(0)
        while True:
            try:
                return self._attempt(weights, right, guess, tolerance)
            except SolverError:
                self._difficulty = self._difficulty.raised()
                has_no_alternative = self._difficulty is Difficulty.EXTREME and self._choose(weights) is self._preset
                if self._options or has_no_alternative:
                    raise

    def solve_all(self, weights: Weights, rights: Array, tolerance: float) -> Array:
        """For right sides (m, owned). MUMPS solves for several at little more than the cost of one."""
        is_ready = self.is_direct and weights == self._weights == self._prepared_weights
        if not (is_ready and len(rights) > 1 and self._uses_mumps):
            return np.reshape([self.solve(weights, right, tolerance=tolerance) for right in rights], rights.shape)
        unknowns = self._pencil.unknowns
        sizes = ((unknowns.owned, unknowns.total), (PETSc.DECIDE, len(rights)))
        with ExitStack() as cleanup:
            b, x = (PETSc.Mat().createDense(sizes, comm=unknowns.comm).setUp() for _ in range(2))
            for matrix in (b, x):
                cleanup.callback(matrix.destroy)
            b.getDenseArray()[:] = self._scale * rights.T
            b.assemble()
            x.assemble()
            self._guarded(self._ksp.getPC().getFactorMatrix().matSolve, b, x)
            self._pencil.work.solves += len(rights)
            self.solves += len(rights)
            return x.getDenseArray().T.copy()

    @property
    def is_nearly_singular(self) -> bool:
        """Whether the rounding of K, times the last weights, can rival M."""
        return bool(self._weights) and _EPS * (self._stiffening(self._weights) - 1) > _NEARLY_SINGULAR

    def rounding_error(self) -> float:
        """The relative error of the last solve if it was by a factorisation, and otherwise infinity."""
        # Without symmetry, elimination is not known to be stable.
        if not (self.is_direct and self._weights == self._prepared_weights and self._pencil.drift is None):
            return math.inf
        return max(self._stable_error(), self._measured_error) * math.sqrt(self._pencil.capacity_contrast)

    def prepared_near(self, weights: Weights, ratio: float) -> Weights:
        """For use as a preconditioner: the weights of the present factorisation, renewed if they are off by `ratio`."""
        if self._staleness(weights) > ratio:
            self._weights = ()
            self._prepared_weights = ()
            self._prepare(weights)
        return self._prepared_weights

    def state(self) -> dict[str, Any]:
        """What the next solves depend on. The keys are part of the checkpoint format."""
        is_current = self._prepared_weights and self._preset is self._choose(self._weights)
        return {
            "weight": self._prepared_weights[-1] if is_current else None,
            "mass_weights": self._prepared_weights[:-1],
            "wasted": self._wasted_iterations,
            "is_hard": int(self._difficulty),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        self._difficulty = Difficulty(int(state["is_hard"]))
        if state["weight"] is not None:
            self._prepare((*state.get("mass_weights", ()), state["weight"]))
            self._wasted_iterations = state["wasted"]

    def _attempt(self, weights: Weights, right: Array, guess: Array | None, tolerance: float) -> Array:
        self._prepare(weights)
        ksp = self._ksp
        is_fresh = weights == self._prepared_weights
        np.multiply(right, self._scale, out=self._b.array_w)
        self._pencil.work.solves += 1
        self.solves += 1
        if is_fresh and self.is_direct:
            ksp.getPC().apply(self._b, self._x)
            if self._preset is FRONTAL:
                self._measure_error()
            return self._x.array_r.copy()
        has_guess = guess is not None and ksp.getType() != "preonly"
        if has_guess:
            self._x.array_w[:] = guess
        ksp.setInitialGuessNonzero(has_guess)
        if "ksp_rtol" not in self._options:
            ksp.setTolerances(rtol=tolerance)
        self._guarded(ksp.solve, self._b, self._x)
        iterations = ksp.getIterationNumber()
        self._pencil.work.iterations += iterations
        self._require_convergence(iterations)
        if not is_fresh:
            # The iterations of CG grow with the root of the condition number, and a fresh factorisation needs none.
            self._wasted_iterations += iterations * (1 - self._staleness(weights) ** -0.5)
            self._wasted_iterations += max(iterations - 1, 0) / 2 if self.is_direct else 0
        if iterations > _TOO_MANY_ITERATIONS:
            self._difficulty = self._difficulty.raised()
        return self._x.array_r.copy()

    def _stable_error(self) -> float:
        """The relative error in M that a backward stable elimination leaves."""
        mass_weights = (1.0, *self._weights[:-1])
        contrast = self._pencil.greatest_mass(mass_weights) / self._pencil.least_mass(mass_weights)
        return _EPS * (contrast - 1 + self._stiffening(self._weights))

    def _measure_error(self) -> None:
        """From the residual, which overwrites the right side."""
        pencil = self._pencil
        self._b.scale(-1)
        self._matrix.multAdd(self._x, self._b, self._b)
        error = pencil.residual_bound(self._b.array_r) / (self._scale * pencil.least_mass((1.0, *self._weights[:-1])))
        norm = pencil.norm_from_below(self._x.array_r)
        if not error <= _UNSTABLE * self._stable_error() * norm:
            raise SolverError("a factorisation was unstable")
        self._measured_error = error / norm if norm else 0.0

    def _require_convergence(self, iterations: int) -> None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            raise SolverError(
                f"a linear solve did not converge ({names.get(reason, reason)} after {iterations} iterations of "
                f"{self._ksp.getType()} with {self._ksp.getPC().getType()}); check petsc_options"
            )

    def _choose(self, weights: Weights) -> Preset:
        weight_for_whole_mass = weights[-1] * self._pencil.mean_mass / self._mean_mass(weights)
        return choose_preset(self._pencil, weight_for_whole_mass, self._expected_solves, self._difficulty)

    def _mean_mass(self, weights: Weights) -> float:
        means = self._pencil.part_means
        return means[0] if len(weights) == 1 else float(means @ (1.0, *weights[:-1]))

    def _stiffening(self, weights: Weights) -> float:
        """A bound of the factor by which the operator enlarges the mass terms."""
        return 1 + weights[-1] * self._pencil.spectrum.upper_bound / self._pencil.least_mass((1.0, *weights[:-1]))

    def _staleness(self, weights: Weights) -> float:
        """About the condition number that comes from preconditioning with the prepared weights."""
        if not self._prepared_weights:
            return math.inf
        ratios = [new / old for new, old in zip(weights[:-1], self._prepared_weights, strict=False)]
        ratios += [1.0, self._stiffening(weights) / self._stiffening(self._prepared_weights)]
        return max(ratios) / min(ratios)

    def _prepare(self, weights: Weights) -> None:
        preset = self._choose(weights)
        is_same_preset = preset is self._preset
        if weights == self._weights and is_same_preset:
            return
        self._form_matrix(weights)
        if is_same_preset and self._may_keep_preconditioner(preset):
            return
        # A factorisation keeps its ordering. Other preconditioners would keep old numbers too.
        if not (is_same_preset and self._is_factorisation):
            self._create_ksp(preset)
        if preset is FRONTAL:
            self._factor_fronts()
        preconditioner = self._ksp.getPC()
        preconditioner.setReusePreconditioner(False)
        self._guarded(self._ksp.setUp)
        self._guarded(preconditioner.setUp)
        self._guarded(self._ksp.setUpOnBlocks)
        preconditioner.setReusePreconditioner(True)
        if self._pencil.comm.allreduce(preconditioner.getFailedReason() != 0):
            raise SolverError(f"the preconditioner {preconditioner.getType()} broke down; check petsc_options")
        self._prepared_weights = weights
        self._wasted_iterations = 0.0
        self._pencil.work.factorisations += 1

    def _factor_fronts(self) -> None:
        levels = self._pencil.fronts()
        assert levels is not None
        self._frontal.factors = None  # Their memory serves the new ones.
        try:
            with np.errstate(all="ignore"):
                self._frontal.factors = FrontalFactors(levels, local_rows(self._matrix), self._pencil.drift is None)
        except np.linalg.LinAlgError:
            raise SolverError("a factorisation broke down") from None

    def _form_matrix(self, weights: Weights) -> None:
        pencil = self._pencil
        self._weights = weights
        # With a diagonal near 1, PETSc's absolute thresholds mean the same in any units.
        self._scale = 1 / (self._mean_mass(weights) + weights[-1] * pencil.mean_stiffness)
        summands = list(zip((1.0, *weights), [*pencil.mass_parts, pencil.stiffness], strict=True))
        if pencil.drift is not None:
            summands.append((weights[-1], pencil.drift.forward))
        self._matrix.zeroEntries()
        for factor, matrix in summands:
            self._matrix.axpy(self._scale * factor, matrix.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if self.is_nearly_singular:
            self._b.array_w[:] = _DIAGONAL_EXCESS * self._scale * weights[-1] * np.abs(pencil.operator.diagonal)
            self._matrix.setDiagonal(self._b, PETSc.InsertMode.ADD)
        if pencil.drift is None:
            self._matrix.setOption(PETSc.Mat.Option.SPD, True)

    def _may_keep_preconditioner(self, preset: Preset) -> bool:
        return (
            self._ksp.getType() != "preonly"
            and not self.is_nearly_singular
            and self._staleness(self._weights) <= _STALEST
            and self._wasted_iterations < preset.setup_cost(self._pencil)
        )

    def _create_ksp(self, preset: Preset) -> None:
        self._drop_ksp()
        self._preset = preset
        prefix = f"fracdg{next(_prefixes)}_"
        options = preset.merged(self._options, self._pencil.comm.size, self._pencil.drift is None)
        database = PETSc.Options()
        for key, value in options.items():
            self._option_keys.append(prefix + key)
            database[prefix + key] = value
        self._ksp = PETSc.KSP().create(self._pencil.comm)
        self._ksp.setOptionsPrefix(prefix)
        self._matrix.setOptionsPrefix(prefix)
        if self._pencil.drift is None:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._pruned = pruned_block(self._matrix) if preset.is_pruned else None
        self._ksp.setOperators(self._matrix, self._pruned)
        self._guarded(self._ksp.setFromOptions)
        if preset is FRONTAL:
            self._ksp.getPC().setPythonContext(self._frontal)
        self._is_factorisation = preset is FRONTAL or is_factorisation(options)
        self._uses_mumps = options.get("pc_factor_mat_solver_type") == "mumps"
        self.is_direct = self._is_factorisation and not any(key.startswith("ksp_") for key in self._options)

    def _drop_ksp(self) -> None:
        self._frontal.factors = None
        self._measured_error = 0.0
        for petsc_object in (self._ksp, self._pruned):
            if petsc_object is not None:
                petsc_object.destroy()
        database = PETSc.Options()
        while self._option_keys:
            del database[self._option_keys.pop()]

    def _guarded(self, action: Any, *arguments: Any) -> None:
        """Call PETSc, and turn its errors into ones that name the cause."""
        try:
            action(*arguments)
        except PETSc.Error as error:
            cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
            if self._options and error.ierr not in _DIVERGENCE_CODES:
                raise ValueError(f"PETSc refuses petsc_options = {dict(self._options)}: {cause}") from error
            raise SolverError(f"a linear solve failed: {cause}") from error
