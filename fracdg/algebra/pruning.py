"""A sparser matrix for the sweeps of SSOR.

On a grid of boxes that are cut into tetrahedra, only M has more than half of the entries of M + a K. They take time in
each sweep, and save no iterations.
"""

from typing import Any

from petsc4py import PETSc

import numpy as np
from scipy import sparse

_FAINT = 0.01  # of the diagonal. Larger positive entries come from stretched cells, where they carry the anisotropy.


def pruned_block(matrix: Any) -> Any:
    """A new PETSc matrix with each rank's own block of a symmetric one, less its faint positive entries. Collective.

    Those are moved onto the diagonal, which adds a positive semidefinite matrix.
    """
    starts, columns, entries = matrix.getDiagonalBlock().getValuesCSR()
    block = sparse.csr_array((entries, columns, starts), (starts.size - 1,) * 2)
    diagonal = block.diagonal()
    limits = _FAINT * diagonal
    is_faint = entries > 0
    is_faint &= entries < np.repeat(limits, np.diff(starts))
    is_faint &= entries < limits.take(columns)
    faint = entries * is_faint
    diagonal += np.add.reduceat(faint, starts[:-1])
    block.data = entries - faint
    block.eliminate_zeros()
    block.setdiag(diagonal)

    columns = block.indices.astype(PETSc.IntType) + matrix.getOwnershipRange()[0]
    rows = (block.indptr.astype(PETSc.IntType), columns, block.data)
    pruned = PETSc.Mat().createAIJ(matrix.getSizes(), csr=rows, comm=matrix.comm)
    pruned.setOption(PETSc.Mat.Option.USE_INODES, False)  # They rule out over-relaxation.
    return pruned
