PYTHON ?= python3

.PHONY: demo test campaigns test-backends lint

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: .venv-test/installed
	.venv-test/bin/python -m pytest -q -n 2 --dist worksteal

# The seeded campaigns in full. `make test` runs their first few dozen cases.
campaigns: .venv-test/installed
	PYMANOPT_FW_CAMPAIGNS=1 .venv-test/bin/python -m pytest -q -n 2 -m campaign

# Without JAX its tests would be skipped, so the import comes first, to fail instead.
test-backends: .venv-backends/installed
	.venv-backends/bin/python -c "import jax.numpy"
	.venv-backends/bin/python -m pytest -q tests/test_ecosystem.py::TestBackends

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

.venv-demo/installed: EXTRAS = examples
.venv-test/installed: EXTRAS = test,lint
.venv-backends/installed: EXTRAS = test,jax
# An editable install builds the kernel in place, so a change to its source installs again.
.venv-%/installed: pyproject.toml setup.py $(wildcard pymanopt_fw/means/stacks/kernel/*.[ch])
	$(PYTHON) -m venv $(@D)
	rm -f pymanopt_fw/means/stacks/_kernel*.so
	$(@D)/bin/python -m pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
