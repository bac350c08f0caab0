"""The sparser matrix for SSOR."""

import numpy as np
import pytest
from plain_systems import gathered, own_rows, sparse_pencil

from fracdg.algebra.pruning import pruned_block

pytestmark = pytest.mark.parallel


def test_only_faint_positive_entries_move_to_the_diagonal():
    size = 20
    bands = {0: 4.0, 1: -1e-3, 2: 1e-3, 3: 0.5}
    matrix = sum(bands[abs(offset)] * np.eye(size, k=offset) for offset in range(-3, 4))
    rows = own_rows(size)
    vector = np.random.default_rng(0).random(size)
    block = matrix[rows, rows]
    faint = np.where(block == bands[2], block, 0)
    expected = (block - faint + np.diag(faint.sum(axis=1))) @ vector[rows]
    with sparse_pencil(matrix, matrix, matrix.sum(axis=1)) as pencil:
        pruned = pruned_block(pencil.mass.mat)
        argument, product = pruned.createVecs()
        argument.array[:] = vector[rows]
        pruned.mult(argument, product)
        np.testing.assert_allclose(gathered(product.array), gathered(expected))
        for petsc_object in (pruned, argument, product):
            petsc_object.destroy()
