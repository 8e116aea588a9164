import os
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from pymanopt_fw import kernel_name

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")


class Nudged(np.random.Generator):
    """Its draws differ in their last bits, as another machine's rounding would make them."""

    def __getattribute__(self, name):
        method = super().__getattribute__(name)
        if name not in ("standard_normal", "normal", "lognormal", "uniform", "random"):
            return method
        return lambda *a, **k: method(*a, **k) * (1 + NUDGE * 2.0**-52)


if NUDGE := int(os.environ.get("PYMANOPT_FW_NUDGE", 0)):
    plain = np.random.default_rng
    np.random.default_rng = lambda seed=None: Nudged(plain(seed).bit_generator)


@pytest.fixture(scope="module", autouse=True)
def one_thread(request):
    """Workers that each wake BLAS threads run at half speed. The means manage their own."""
    is_means = "means" in request.path.parts[-3:] or "ecosystem" in request.path.name
    with nullcontext() if is_means else threadpool_limits(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module", params=dict.fromkeys([kernel_name(), "numpy"]))
def kernel(request):
    """Run on the compiled kernel, where there is one, and on its NumPy twin."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYMANOPT_FW_KERNEL", request.param)
        yield request.param
