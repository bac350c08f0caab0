"""Products with long vectors, piece by piece."""

import numpy as np
import pytest

from fracdg.reduction.passes import combinations, inner_products


@pytest.mark.parametrize("rows", range(5))
@pytest.mark.parametrize("shape", [(0, 9), (1, 9), (5, 0), (5, 10_000)])
def test_they_are_plain_products(rows, shape):
    random = np.random.default_rng(0)
    vectors = random.random(shape)
    others = random.random((rows, shape[1]))
    coefficients = random.random((rows, shape[0]))
    np.testing.assert_allclose(inner_products(others, vectors), others @ vectors.T, strict=True)
    np.testing.assert_allclose(combinations(coefficients, vectors), coefficients @ vectors, strict=True)
