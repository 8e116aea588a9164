import numpy as np
import pytest
import scipy.sparse
from helpers import gaussian, positive
from numpy.testing import assert_allclose

from pymanopt_fw.problems.units import fitted_units


@pytest.mark.parametrize("n", [4, 300])
def test_fitted_units_change_with_the_users(n, rng):
    gradient, hessian, jacobian = gaussian(rng, n), positive(rng, n), gaussian(rng, (2, n))
    units, scales = 10 ** rng.uniform(-6, 6, n), np.array([1e-9, 1e4])
    first = fitted_units(gradient, hessian, jacobian)
    rows = scipy.sparse.csr_array(scales[:, None] * jacobian / units)
    second = fitted_units(7 * gradient / units, 7 * hessian / np.outer(units, units), rows)
    for after, before, factor in zip(second, first, (units, scales, 7), strict=True):
        assert_allclose(after, factor * before, rtol=1e-4)
