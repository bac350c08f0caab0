"""The nonlinear equation of a step: M U + W K U - C r(U) = right, with C the own block of the reaction's kernel.

On a short step of degree 0, the iteration that takes r from the last iterate converges within one or two solves with
the factorisation of the linear problem. Any other step takes Newton's method. Both end on the true residual.

In the smallest cells of a graded mesh, or at a high contrast, the rounding of U can make up all of the residual.
Progress is then judged by the size of Newton's next change, for which the Jacobian stays the same.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np

from fracdg.algebra.equation import BlockEquation, Jacobian, StepSolver, geometric_mean
from fracdg.algebra.system import SemiDiscreteSystem
from fracdg.errors import SolverError
from fracdg.quadrature.legendre import at_gauss_points, gauss, projector
from fracdg.support.arrays import Array
from fracdg.support.parallel import is_finite, total

_CONTRACTION = 0.1  # If a fixed-point iteration reduces the residual less, Newton's method is faster.
_MOST_FIXED_POINT_ITERATIONS = 8
# The relative residual of a linear solve follows that of the equation, as in inexact Newton methods, within this range.
_FORCING = (1e-6, 0.1)
_LAST_CHANGE = 30  # times the accuracy. What is left after such a change, once refined, is far below the accuracy.
_TRUSTED_CHANGE = 1e-4  # relative. So near the root, rounding can hide the fall of the residual.
_BLINDING_STIFFNESS = 4e9  # of W K over M. Rounding then leaves a residual of 1e-6 times M U.
_CHANGE_ERROR = 0.01  # the share of a change that its solve may leave, where the residual tells nothing
_STALE_JACOBIAN = 0.01  # A Jacobian serves again for as long as each change reduces the residual by this factor.
_MOST_ITERATIONS = 80  # Towards a pole, each only halves the distance.
_MOST_HALVINGS = 12  # A change that does not help at 1 / 2048 of its length points nowhere.
_BEFORE_END = 1e-6  # of a step. A coefficient may vanish or jump at a node.
_CONSERVING_CHANGE = 30  # times the accuracy. A larger correction of the amount is rounding in a stiff term.
_FIRST_LEAP = 10.0  # the ratio of two shares of the operator in a continuation. A front goes three times as far.
_LEAP_GROWTH = 1.5  # after a success. It is slow, since a failure costs more than several successes.
_MOST_SHARES = 60  # enough for twenty decades
_NO_ROOT = "Newton's method found no solution: it blows up, or the step is too long"


class _NoRootError(SolverError):
    """A better guess might have led to one."""


class NonlinearStep:
    """The `linear` equation with C r(U) added to its right side, on the step between two `nodes`. Collective.

    C is `reaction_block`. r is interpolated at the Gauss points of the step. `accuracy` is the relative L2 error that
    the iteration may leave.
    """

    def __init__(
        self,
        system: SemiDiscreteSystem,
        solver: StepSolver,
        linear: BlockEquation,
        reaction_block: Array,
        prescribed: Array | None,
        nodes: tuple[float, float],
        accuracy: float,
    ) -> None:
        assert system.reaction is not None
        self._system = system
        self._reaction = system.reaction
        self._solver = solver
        self._linear = linear
        self._reaction_block = reaction_block
        self._accuracy = accuracy
        self._is_residual_blind = False
        count = len(reaction_block)
        self._to_nodes = at_gauss_points(count, count - 1)
        self._from_nodes = projector(count, count - 1)
        self._prescribed = None if prescribed is None else at_gauss_points(count, len(prescribed) - 1) @ prescribed
        self._reaction.times = nodes[0] + (nodes[1] - nodes[0]) * gauss(count)[0]
        if self._reaction.has_limits:
            self._end_time = np.array([nodes[1] - _BEFORE_END * (nodes[1] - nodes[0])])
            self._prescribed_at_end = None if prescribed is None else prescribed.sum(axis=0, keepdims=True)

    def solve(self, guess: Array, likely_load: Array | None) -> tuple[Array, Array]:
        """The coefficients of U and of the load r(U), from guesses at both."""
        found = None
        if len(guess) == 1 and not self._reaction.holds_derivatives:
            found = self._iterate_on_load(guess, self._load(guess) if likely_load is None else likely_load)
            found = None if found is None or self._crosses_pole(guess, found[0]) else found
        try:
            values, load = found or self._newton_with_continuation(guess)
        except SolverError:
            self._check(guess)  # That may be the cause.
            raise
        self._check(values)
        if self._system.null_vectors:
            self._conserve(values, load)
        return values, load

    def _iterate_on_load(self, values: Array, load: Array) -> tuple[Array, Array] | None:
        """Each iterate solves the linear equation, so its residual is C times the change of the load."""
        linear = self._linear
        last_error = np.inf
        for _ in range(_MOST_FIXED_POINT_ITERATIONS):
            right = linear.right + self._reaction_block * load
            if not is_finite(self._system.unknowns.comm, right):
                break
            values = self._solver.solve(BlockEquation(linear.blocks, right), values)
            earlier_load = load
            load = self._load(values)
            error = self._solver.relative_error(linear, self._reaction_block * (load - earlier_load), values)
            if error <= self._accuracy:
                return values, load
            if not error < _CONTRACTION * last_error:
                break
            last_error = error
        return None

    def _newton_with_continuation(self, guess: Array) -> tuple[Array, Array]:
        """Where a front crosses many cells in a step, the guess is too far off. Weaker operators then lead the way."""
        try:
            return self._newton(guess)
        except _NoRootError:
            if not self._reaction.holds_derivatives:
                raise
        values = guess
        reached = 0.0
        share = 1 / _FIRST_LEAP
        leap = _FIRST_LEAP
        for _ in range(_MOST_SHARES):
            try:
                values, load = self._weakened(share, guess)._newton(values)
            except _NoRootError:
                leap = math.sqrt(leap) if reached else leap
                share = reached * leap if reached else share / leap
                continue
            if share == 1:
                return values, load
            reached = share
            share = min(share * leap, 1)
            leap *= _LEAP_GROWTH
        raise _NoRootError(_NO_ROOT)

    def _weakened(self, share: float, guess: Array) -> "NonlinearStep":
        """The step with this share of its operator and of its loads. For a share of 0, the guess would solve it."""
        *of_masses, of_operator = self._linear.blocks
        resting = BlockEquation(of_masses, guess).left_side(self._system.matrices[:-1], guess)
        right = share * self._linear.right + (1 - share) * resting
        weakened = copy.copy(self)
        weakened._linear = BlockEquation([*of_masses, share * of_operator], right)
        weakened._reaction_block = share * self._reaction_block
        weakened._is_residual_blind = False
        return weakened

    def _newton(self, values: Array) -> tuple[Array, Array]:
        load, residual = self._load_and_residual(values)
        size = self._squared_norm(residual)
        equation = None
        is_stale = True
        for _ in range(_MOST_ITERATIONS):
            error = self._solver.relative_error(self._linear, residual, values)
            if error <= self._accuracy:
                break
            is_fresh = is_stale or equation is None
            if is_stale or equation is None:
                equation = self._linearised(values, size)
            forcing = min(max(error, self._accuracy / error / 2, _FORCING[0]), _FORCING[1])
            change, change_size = self._change(replace(equation, right=residual), values, forcing)
            if change_size <= _LAST_CHANGE * self._accuracy and not self._crosses_pole(values, values + change):
                values = values + change
                load = self._load(values)
                break
            merit: Callable[[Array], float] = self._squared_norm
            if self._is_residual_blind:
                merit = partial(self._squared_change, equation, values)
                size = self._system.norms(change).max() ** 2
            before = np.inf if change_size <= _TRUSTED_CHANGE else size
            found = self._line_search(values, change, merit, before, is_fresh)
            is_stale = found is None or found[-1] > _STALE_JACOBIAN**2 * size
            if found is not None:
                values, load, residual, size = found
        else:
            raise _NoRootError(f"Newton's method did not converge in {_MOST_ITERATIONS} iterations; try shorter steps")
        if equation is not None:
            self._check_growth(values)
        return values, load

    def _linearised(self, values: Array, residual_size: float) -> BlockEquation:
        reaction = self._reaction
        slope = reaction.linearise(self._to_nodes @ values, self._prescribed)
        if not np.isfinite(slope + residual_size):
            raise SolverError(f"{reaction.name} or its derivative is not finite")
        self._is_residual_blind = self._is_residual_blind or self._stiffness() > _BLINDING_STIFFNESS
        outer = self._reaction_block @ self._from_nodes
        blocks = [np.outer(left, right) for left, right in zip(outer.T, self._to_nodes, strict=True)]
        jacobian = Jacobian(blocks, reaction.jacobian_rows, reaction.is_stiff)
        damping = None if reaction.is_stiff else max(-slope, 0) * self._reaction_block
        return BlockEquation(self._linear.blocks, values, partial(self._derivative, outer), damping, jacobian)

    def _stiffness(self) -> float:
        """The greatest ratio of the diagonal of the linearised equation to that of M."""
        *parts, last = self._system.matrices
        diagonal = np.abs(self._linear.blocks[-1]).max() * np.abs(last.diagonal)
        diagonal += np.abs(self._reaction_block).max() * np.abs(self._reaction.jacobian_diagonal)
        masses = sum(part.diagonal for part in parts)
        return float(total(self._system.unknowns.comm, (diagonal / masses).max(initial=0), MPI.MAX))

    def _change(self, equation: BlockEquation, values: Array, forcing: float) -> tuple[Array, float]:
        """Newton's, and its relative size."""
        change, left_over = self._solver.approximate(equation, None, forcing)
        change_norm, norm = self._norms(change, values)
        # A residual that is small beside the right side can still hide an error in the slowest modes.
        is_doubtful = self._is_residual_blind or change_norm <= _LAST_CHANGE * self._accuracy * norm
        if is_doubtful and left_over is not None:
            allowed = max(self._accuracy * norm, _CHANGE_ERROR * change_norm * self._is_residual_blind)
            change, _ = self._solver.refine(equation, change, left_over, allowed)
            change_norm, norm = self._norms(change, values)
        return change, change_norm / norm if norm else np.inf if change_norm else 0.0

    def _squared_change(self, equation: BlockEquation, values: Array, residual: Array) -> float:
        """The squared norm of Newton's change for this residual."""
        if not is_finite(self._system.unknowns.comm, residual):
            return np.inf
        change, _ = self._change(replace(equation, right=residual), values, _FORCING[1])
        return float(self._system.norms(change).max() ** 2)

    def _line_search(
        self, values: Array, change: Array, merit: Callable[[Array], float], before: float, is_fresh: bool
    ) -> tuple[Array, Array, Array, float] | None:
        """Halve the change until the `merit` of the residual falls. Returns the values, their load, it and its merit.

        Unless the Jacobian `is_fresh`, a change that does not help gives None.
        """
        for _ in range(_MOST_HALVINGS):
            load, residual = self._load_and_residual(values + change)
            size = merit(residual)
            if size < before and not self._crosses_pole(values, values + change):
                return values + change, load, residual, size
            if not is_fresh:
                return None
            change = change / 2
        self._check(values)
        raise _NoRootError(_NO_ROOT)

    def _crosses_pole(self, earlier: Array, values: Array) -> bool:
        reaction = self._reaction
        return reaction.has_poles and reaction.crosses_pole(
            self._to_nodes @ earlier, self._to_nodes @ values, self._prescribed
        )

    def _check(self, values: Array) -> None:
        """At the Gauss points, and just before the end of the step."""
        reaction = self._reaction
        if reaction.has_limits:
            reaction.check(self._to_nodes @ values, self._prescribed)
            inner_times = reaction.times
            reaction.times = self._end_time
            reaction.check(values.sum(axis=0, keepdims=True), self._prescribed_at_end)
            reaction.times = inner_times

    def _check_growth(self, values: Array) -> None:
        """Past a blow-up the equation can still have a root, at which its Jacobian is no longer positive."""
        if not self._reaction.can_blow_up:
            return
        mean = values[0]
        growth = self._reaction.growth(np.broadcast_to(mean, values.shape)).mean(axis=0)
        scalar = BlockEquation([np.array([[geometric_mean(block)]]) for block in self._linear.blocks], mean[None])
        image = scalar.left_side(self._system.matrices, mean[None])[0] - geometric_mean(self._reaction_block) * growth
        if total(self._system.unknowns.comm, mean @ image) < 0:
            raise SolverError(
                "the solution grows faster than the step can follow: it blows up, or the step is too long"
            )

    def _conserve(self, values: Array, load: Array) -> None:
        conserving = values.copy()
        self._system.conserve(
            BlockEquation(self._linear.blocks, self._linear.right + self._reaction_block @ load), conserving
        )
        change, norm = self._norms(conserving - values, values)
        if change <= _CONSERVING_CHANGE * self._accuracy * norm:
            values[:] = conserving

    def _load(self, values: Array) -> Array:
        if len(values) == 1:
            return self._reaction.loads(values, self._prescribed)
        return self._from_nodes @ self._reaction.loads(self._to_nodes @ values, self._prescribed)

    def _load_and_residual(self, values: Array) -> tuple[Array, Array]:
        load = self._load(values)
        right = self._linear.right + self._reaction_block @ load
        return load, right - self._linear.left_side(self._system.matrices, values)

    def _derivative(self, outer: Array, change: Array) -> Array:
        derivatives = self._reaction.precise_derivatives if self._is_residual_blind else self._reaction.derivatives
        return outer @ derivatives(self._to_nodes @ change)

    def _norms(self, change: Array, values: Array) -> Array:
        """Of the change and of the changed values: the largest L2 norm of a coefficient."""
        return self._system.norms(np.array([change, values + change])).max(axis=1)

    def _squared_norm(self, residual: Array) -> float:
        """In the dual of L2, roughly."""
        return float(total(self._system.unknowns.comm, (residual**2 / self._system.inner_product.diagonal).sum()))
