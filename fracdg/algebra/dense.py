"""Small systems of plain arrays, of which each rank has a copy. Diagonal matrices are the fast case."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from scipy import linalg

from fracdg.algebra.equation import BlockEquation, Operator, StepSolver
from fracdg.algebra.loads import Load
from fracdg.algebra.matrices import DiagonalMatrix, Matrix
from fracdg.algebra.system import SemiDiscreteSystem, Term
from fracdg.algebra.unknowns import Unknowns
from fracdg.errors import SolverError
from fracdg.support.arrays import Array


class DenseSystem(SemiDiscreteSystem):
    """Any number of terms, symmetric or not. The inner product is the Euclidean one unless another is given.

    `initial` is u at t = 0. If all ranks of `shared_by` integrate the system side by side, they get the same norms, so
    that no difference in rounding can set their steps apart.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        loads: Sequence[Load],
        initial_load: Array,
        initial: Array,
        inner_product: Matrix | None = None,
        shared_by: MPI.Comm = MPI.COMM_SELF,
    ) -> None:
        self.unknowns = Unknowns(MPI.COMM_SELF, initial.size)
        self.terms = terms
        self.loads = loads
        self.initial_load = initial_load
        self.inner_product = inner_product or DiagonalMatrix(np.ones(initial.size))
        self.is_symmetric = all(term.matrix.is_symmetric for term in terms)
        self._initial = initial
        self._shared_by = shared_by

    @property
    def initial_value(self) -> tuple[Array, None]:
        return self._initial, None

    def step_solver(self, expected_solves: int) -> StepSolver:
        is_diagonal = all(isinstance(matrix, DiagonalMatrix) for matrix in self.matrices)
        is_empty = not self._initial.size  # Data that is zero has no modes.
        if is_empty or (is_diagonal and self.reaction is None):
            return _DiagonalSolver(self.matrices)
        return _DenseSolver(self.matrices)

    def norms(self, vectors: Array) -> Array:
        norms = super().norms(vectors)
        return norms if self._shared_by.size == 1 else self._shared_by.bcast(norms)

    def largest(self, local: Array) -> Array:
        return self._shared_by.bcast(local)


class _DenseSolver(StepSolver):
    """Gaussian elimination. The factors are kept for as long as the blocks stay the same."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        unit_vectors = np.eye(matrices[0].diagonal.size)
        self._entries = [matrix(unit_vectors).T for matrix in matrices]
        self._blocks: Sequence[Array] = ()
        self._solve: Operator = np.asarray

    def solve(self, equation: BlockEquation, guess: Array | None) -> Array:
        if equation.blocks is not self._blocks or equation.linearised_reaction is not None:
            self._blocks = equation.blocks
            has_one_block = len(equation.blocks) == 1 and equation.linearised_reaction is None
            self._solve = (
                self._by_rows(equation) if has_one_block and len(equation.right) > 1 else self._whole(equation)
            )
        return self._solve(equation.right)

    def _whole(self, equation: BlockEquation) -> Operator:
        """For all coefficients of all unknowns at once."""
        shape = equation.right.shape
        blocks = [np.eye(shape[0]), *equation.blocks]
        matrix = np.einsum("kij,kmn->imjn", blocks, self._entries).reshape(equation.right.size, -1)
        if equation.linearised_reaction is not None:
            unit_vectors = np.eye(equation.right.size).reshape(-1, *shape)
            matrix -= np.array([equation.linearised_reaction(vector).ravel() for vector in unit_vectors]).T
        solve = _factorised(matrix)
        return lambda right: solve(right.ravel()).reshape(shape)

    def _by_rows(self, equation: BlockEquation) -> Operator:
        """With the Schur form W = Q T Q^H of the one block, the rows of Q^H U follow by back substitution."""
        triangle, unitary = linalg.schur(equation.blocks[0], output="complex")
        first, second = self._entries
        solves = [_factorised(first + eigenvalue * second) for eigenvalue in np.diag(triangle)]

        def solve(right: Array) -> Array:
            rows = unitary.conj().T @ right
            for row in reversed(range(len(rows))):
                rows[row] = solves[row](rows[row] - second @ (triangle[row, row + 1 :] @ rows[row + 1 :]))
            return (unitary @ rows).real

        return solve


def _factorised(matrix: Array) -> Operator:
    """Its inverse as a function. It is equilibrated first, since its diagonal may span many decades."""
    roots = np.sqrt(np.abs(np.diag(matrix)))
    scaling = 1 / np.where(roots > 0, roots, 1)
    factorise, substitute = linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, singular_at = factorise(scaling[:, None] * matrix * scaling)
    if singular_at:
        raise SolverError("the matrix of a step is singular")
    return lambda right: scaling * substitute(factors, pivots, scaling * right)[0]


class _DiagonalSolver(StepSolver):
    """The unknowns decouple, and each has a system of q + 1 equations."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self._diagonals = [matrix.diagonal[:, None, None] for matrix in matrices]
        self._blocks: Sequence[Array] = ()
        self._inverses = np.zeros(0)

    def solve(self, equation: BlockEquation, guess: Array | None) -> Array:
        # Steps of the same length and degree pass the same object.
        if equation.blocks is not self._blocks:
            self._blocks = equation.blocks
            blocks = [np.eye(len(equation.right)), *equation.blocks]
            matrices = sum(diagonal * block for diagonal, block in zip(self._diagonals, blocks, strict=True))
            self._inverses = np.linalg.inv(matrices).transpose(1, 2, 0).copy()
        return (self._inverses * equation.right).sum(axis=1)
