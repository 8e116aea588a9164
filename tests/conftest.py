import numpy as np
import pytest
from hypothesis import settings

from pymanopt_fw import kernel_name

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=40)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module", params=dict.fromkeys([kernel_name(), "numpy"]))
def kernel(request):
    """Run on the compiled kernel, where there is one, and on its NumPy twin."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYMANOPT_FW_KERNEL", request.param)
        yield request.param
