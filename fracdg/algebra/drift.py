"""The matrix C of a flow, and how far it can take the operator in space from being coercive."""

from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from scipy import sparse

from fracdg.algebra.assembled import Assembled
from fracdg.algebra.matrices import EdgeMatrix, Matrix, SparseMatrix, SumMatrix, absolute_row_sums
from fracdg.support.arrays import Array
from fracdg.support.parallel import total

# The ordering that is the quickest to find, and the two settings with which MUMPS counts the signs of all pivots.
_MUMPS_CONTROLS = {7: 2, 13: 1, 24: 1}


class DriftMatrices:
    """C as `forward` and its transpose as `backward`. Collective.

    `operator` is K + C, and `adjoint` its transpose. If `is_delicate`, products are formed from the flows along the
    edges, so that rounding cannot act as a leak. Diffusion and drift may all but cancel on an edge, so they share its
    flow.
    """

    def __init__(self, assembled: Assembled, stiffness: Matrix, is_delicate: bool, cleanup: ExitStack) -> None:
        drift = assembled.drift
        assert drift is not None
        unknowns = assembled.unknowns
        comm = unknowns.comm
        self.forward: SparseMatrix
        self.backward: SparseMatrix
        self.operator: Matrix
        self.adjoint: Matrix

        def edge_matrices(rows: sparse.csr_array, transposed: sparse.csr_array, sums: Array) -> list[EdgeMatrix]:
            return [
                EdgeMatrix(rows, sums, comm, cleanup, transposed),
                EdgeMatrix(transposed, sums, comm, cleanup, rows, is_adjoint=True),
            ]

        def with_diffusion(rows: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array((rows.data + assembled.stiffness.data, rows.indices, rows.indptr), rows.shape)

        if is_delicate:
            self.forward, self.backward = edge_matrices(drift.rows, drift.transposed, drift.column_sums)
        else:
            self.forward = SparseMatrix(drift.rows, comm, cleanup)
            self.backward = SparseMatrix(drift.transposed, comm, cleanup)
        if is_delicate and assembled.stiffness_product is None:
            sums = drift.column_sums + assembled.row_sums
            self.operator, self.adjoint = edge_matrices(
                with_diffusion(drift.rows), with_diffusion(drift.transposed), sums
            )
        else:
            is_assembled = assembled.stiffness_product is None
            self.operator = (
                SparseMatrix(with_diffusion(drift.rows), comm, cleanup)
                if is_assembled
                else SumMatrix(stiffness, self.forward)
            )
            self.adjoint = SumMatrix(stiffness, self.backward)

        def largest_radius(radii: Array) -> float:
            return float(total(comm, (radii / assembled.masses.lower).max(initial=0), MPI.MAX))

        part = drift.rows.copy()
        part.data = (drift.rows.data + drift.transposed.data) / 2
        self.growth = largest_radius(absolute_row_sums(part) - 2 * np.maximum(self.forward.diagonal, 0))
        """A number with x .

        C x >= -growth x . M x, by Gershgorin's theorem. It is 0 for many flows without divergence.
        """
        part.data = (drift.rows.data - drift.transposed.data) / 2
        self.rotation = largest_radius(absolute_row_sums(part))
        """A bound of the skew part of C, relative to M."""


def is_positive_definite(weighted: list[tuple[float, SparseMatrix]], comm: MPI.Comm) -> bool:
    """Whether a symmetric sum of matrices is, by the signs in its factorisation L D L^T.

    False if in doubt. Collective.
    """
    has_mumps = PETSc.Sys.hasExternalPackage("mumps")
    if comm.size > 1 and not has_mumps:
        return False
    with ExitStack() as cleanup:
        matrix = weighted[0][1].mat.duplicate()
        cleanup.callback(matrix.destroy)
        for weight, summand in weighted:
            matrix.axpy(weight, summand.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        matrix.scale(1 / matrix.norm(PETSc.NormType.INFINITY))
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        factorisation = PETSc.PC().create(comm)
        cleanup.callback(factorisation.destroy)
        factorisation.setOperators(matrix)
        factorisation.setType("cholesky")
        if has_mumps:
            factorisation.setFactorSolverType("mumps")
            factorisation.setFactorSetUpSolverType()
            for number, value in _MUMPS_CONTROLS.items():
                factorisation.getFactorMatrix().setMumpsIcntl(number, value)
        else:
            factorisation.setFactorOrdering("nd")
        factorisation.setUp()
        if comm.allreduce(factorisation.getFailedReason() != 0):
            return False
        negative, zero, _ = factorisation.getFactorMatrix().getInertia()
    return not comm.allreduce(negative + zero)
