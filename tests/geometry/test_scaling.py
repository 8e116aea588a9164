import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian, positive
from numpy.testing import assert_allclose

from pymanopt_fw.geometry.scaling import balancing, fitted_units, ruiz


@pytest.mark.parametrize("n", [4, 300])
def test_a_few_products_find_a_diagonal_of_any_range(n, rng):
    units, calls = 10 ** rng.uniform(-6, 6, n), []
    matrix = positive(rng, n) * np.outer(units, units)
    matrix[0] = matrix[:, 0] = 0

    def row_sizes(scales):
        calls.append(scales)
        return scales * np.linalg.norm((gaussian(rng, (2, n)) * scales) @ matrix, axis=0)

    scales, is_used = ruiz(row_sizes, np.ones(n), rounds=10, near=10.0)
    assert is_used.tolist() == [False] + [True] * (n - 1) and len(calls) <= 10
    assert np.abs(np.log10(scales[1:] ** 2 * matrix.diagonal()[1:])).max() < 2.5


def test_a_balanced_matrix_has_rows_of_size_one(rng):
    units = 10 ** rng.uniform(-6, 6, 8)
    sizes = np.abs(positive(rng, 8)) * np.outer(units, units)
    scales = balancing(sizes, np.ones(8), rounds=40)
    assert_allclose((sizes * np.outer(scales, scales)).max(axis=1), 1)


@pytest.mark.parametrize("n", [4, 300])
def test_fitted_units_change_with_the_users(n, rng):
    gradient, hessian, jacobian = gaussian(rng, n), positive(rng, n), gaussian(rng, (2, n))
    units, scales = 10 ** rng.uniform(-6, 6, n), np.array([1e-9, 1e4])
    first = fitted_units(gradient, hessian, jacobian)
    rows = scipy.sparse.csr_array(scales[:, None] * jacobian / units)
    second = fitted_units(7 * gradient / units, 7 * hessian / np.outer(units, units), rows)
    for after, before, factor in zip(second, first, (units, scales, 7), strict=True):
        assert_allclose(after, factor * before, rtol=1e-4)
