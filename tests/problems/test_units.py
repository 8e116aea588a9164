import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian, positive
from numpy.testing import assert_allclose

from pymanopt_fw.problems.units import equilibrated, fitted_units


@pytest.mark.parametrize("n", [4, 300])
def test_fitted_units_change_with_the_users(n, rng):
    gradient, hessian, jacobian = gaussian(rng, n), positive(rng, n), gaussian(rng, (2, n))
    units, scales = 10 ** rng.uniform(-6, 6, n), np.array([1e-9, 1e4])
    first = fitted_units(gradient, hessian, jacobian)
    rows = scipy.sparse.csr_array(scales[:, None] * jacobian / units)
    second = fitted_units(7 * gradient / units, 7 * hessian / np.outer(units, units), rows)
    for after, before, factor in zip(second, first, (units, scales, 7), strict=True):
        assert_allclose(after, factor * before, rtol=1e-4)


@pytest.mark.parametrize("n", [4, 300])
def test_a_few_products_find_a_diagonal_of_any_range(n, rng):
    units, calls = 10 ** rng.uniform(-6, 6, n), []
    matrix = positive(rng, n) * np.outer(units, units)
    matrix[0] = matrix[:, 0] = 0
    found = equilibrated(lambda v: calls.append(v) or matrix @ v, np.ones(n))
    assert found[0] == 0 and len(calls) <= 20
    assert np.abs(np.log10(found[1:] / matrix.diagonal()[1:])).max() < 2.5
