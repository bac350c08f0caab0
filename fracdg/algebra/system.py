"""The semi-discrete system: all that the methods in time know of the discretisation in space.

Integrated once in time, each model is a sum over kernels k of convolutions,

    sum_k k * (B_k u - F_k) = b_0,

with matrices B_k, loads F_k(t) and the load b_0 of the initial value. The paper's equation M u' + D^(1-alpha) K u = f
has the terms (IDENTITY, M) and (PowerKernel(alpha), K), and f enters through the kernel INTEGRAL.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fracdg.algebra.equation import BlockEquation, StepSolver
from fracdg.algebra.loads import Load
from fracdg.algebra.matrices import Matrix
from fracdg.algebra.unknowns import Unknowns
from fracdg.support.arrays import Array
from fracdg.support.parallel import total
from fracdg.temporal.increments import STEP_INTEGRAL
from fracdg.temporal.kernel import IDENTITY, INTEGRAL, Kernel


@dataclass(frozen=True)
class Term:
    """kernel * (matrix u)."""

    kernel: Kernel
    matrix: Matrix


class Reaction(ABC):
    """A load r(u, t) that depends on the solution, and enters through `kernel`. Collective.

    It holds the reaction, and all terms of the operator whose coefficients depend on u or on time. `values` (m, owned)
    and `prescribed` give u at the m `times`.
    """

    kernel: Kernel
    times: Array
    name = "the reaction"
    holds_derivatives = False
    """Whether it holds diffusion or a flow."""
    is_stiff = False
    """Whether its Jacobian may be unlike any multiple of the mass matrix."""
    can_blow_up = True
    has_poles = False
    has_limits = False
    """Whether `check` has anything to do."""
    jacobian_diagonal: Array
    """Of the last `linearise`, as a mean over the times: shape (owned,)."""

    def jacobian_rows(self) -> Sequence[sparse.csr_array]:
        """This rank's rows of the matrices of `derivatives`. Only the solver of a sparse system asks for them."""
        raise NotImplementedError

    def growth(self, values: Array) -> Array:
        """The part of `derivatives` that can make a solution blow up."""
        return self.derivatives(values)

    def crosses_pole(self, earlier: Array, values: Array, prescribed: Array | None) -> bool:
        """Whether r has a pole between these two functions."""
        return False

    def check(self, values: Array, prescribed: Array | None) -> None:
        """Raise `SolverError` if the model has no meaning for this u."""
        return

    @abstractmethod
    def loads(self, values: Array, prescribed: Array | None) -> Array:
        """r(u): shape (m, owned)."""

    @abstractmethod
    def linearise(self, values: Array, prescribed: Array | None) -> float:
        """Fix u for `derivatives`. Returns a number c such that the Jacobian resembles c times the first matrix."""

    @abstractmethod
    def derivatives(self, directions: Array) -> Array:
        """The change of each load for a change (m, owned) of its u."""

    def precise_derivatives(self, directions: Array) -> Array:
        """The same from gradients. It is slower, but the rounding of a matrix's entries would act as an absorption."""
        return self.derivatives(directions)


class SemiDiscreteSystem(ABC):
    """The kernels, matrices and loads of that equation. It knows no mesh and no `Problem`. Collective."""

    unknowns: Unknowns
    terms: Sequence[Term]
    """The first comes from the time derivative, and the last from the operator in space."""
    loads: Sequence[Load]
    initial_load: Array
    """b_0, of shape (owned,)."""
    inner_product: Matrix
    """That of L2, in which errors are measured."""
    null_vectors: Sequence[Array] = ()
    """Vectors that the transpose of the last matrix takes to zero. Each gives a conserved quantity."""
    is_symmetric: bool
    """Whether all its matrices are."""
    accuracy: float = 0.0
    """The relative L2 error that the solves of a step may leave."""
    reaction: Reaction | None = None

    @property
    @abstractmethod
    def initial_value(self) -> tuple[Array, Array | None]:
        """u at t = 0, of shape (owned,), and the values that are prescribed then."""

    @abstractmethod
    def step_solver(self, expected_solves: int) -> StepSolver:
        """A new solver, which is likely to be used so many times with the same blocks."""

    @cached_property
    def matrices(self) -> list[Matrix]:
        return [term.matrix for term in self.terms]

    @cached_property
    def history_kernels(self) -> list[Kernel]:
        """The distinct kernels that need a history sum."""
        kernels = [term.kernel for term in self.terms]
        kernels += [kernel for load in self.loads for kernel in load.kernels]
        if self.reaction is not None:
            kernels.append(self.reaction.kernel)
        return [kernel for kernel in dict.fromkeys(kernels) if kernel not in (IDENTITY, INTEGRAL, STEP_INTEGRAL)]

    @property
    def damping(self) -> float:
        """1 up to the order 1. Beyond it solutions oscillate, and this share tends to 0 as they turn into waves."""
        return min(1.0, 2 - self.terms[-1].kernel.order + self.terms[0].kernel.order)

    @property
    def load_count(self) -> int:
        """About how many vectors in space drive the solution."""
        return max(1, sum(load.factors or 0 for load in self.loads))

    def norms(self, vectors: Array) -> Array:
        """L2 norms over the last axis, equal on all ranks."""
        squares = total(self.unknowns.comm, (vectors * self.inner_product(vectors)).sum(axis=-1))
        return np.sqrt(np.maximum(squares, 0))

    def largest(self, local: Array) -> Array:
        """The maxima over all ranks, which are equal on all of them."""
        return total(self.unknowns.comm, local, MPI.MAX)

    def conserve(self, equation: BlockEquation, values: Array) -> None:
        """Add null vectors to the solution of a linear equation, so that it holds exactly when tested with them.

        Otherwise what each solve leaves would add up, and change the amount in a closed body.
        """
        blocks = [np.eye(len(values)), *equation.blocks[:-1]]
        for vector, images, amounts in self._conserved:
            defect = equation.right @ vector
            for block, image in zip(blocks, images, strict=True):
                defect -= block @ (values @ image)
            matrix = sum(amount * block for amount, block in zip(amounts, blocks, strict=True))
            values += np.linalg.solve(matrix, total(self.unknowns.comm, defect))[:, None] * vector

    @cached_property
    def _conserved(self) -> list[tuple[Array, Array, Array]]:
        """Each null vector n, with B_j n and n . B_j n for all matrices but the last."""
        conserved = []
        for vector in self.null_vectors:
            images = np.array([matrix(vector) for matrix in self.matrices[:-1]])
            conserved.append((vector, images, total(self.unknowns.comm, images @ vector)))
        return conserved


def require_symmetry(is_symmetric: bool, solver: str) -> None:
    """A solver that assumes symmetry would return wrong numbers without it."""
    if not is_symmetric:
        raise ValueError(f"{solver} needs symmetric matrices, and those of this system are not")
