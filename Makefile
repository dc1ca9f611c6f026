PYTHON ?= python3
BIN := .venv/bin

PYTEST := -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-random test-wheel test-newest test-aarch64 test-cuda lint bench bench-gpu

demo: .venv/.base
	$(BIN)/python examples/demo.py

# Many tests start a process, which would compile the sources anew where Python keeps no bytecode.
test: .venv/.dev
	$(BIN)/python -m compileall -q jaxopt_lite benchmarks tests
	$(BIN)/python $(PYTEST) -m "not random"

test-random: .venv/.dev
	$(BIN)/python $(PYTEST) -m random

# What users get: the wheel in an environment of its own, with XLA's optimisations and the cache on.
test-wheel: | $(BIN)/python
	$(BIN)/python tools/try_wheel.py

# The main jobs, native rules, transformations and saved files, on the newest Python and JAX.
test-newest: NEWEST ?= $(shell $(BIN)/python tools/newest_python.py)
test-newest: | $(BIN)/python
	@set -e; newest="$(NEWEST)"; \
	if [ -z "$$newest" ]; then echo "No newer Python is installed, so none was tested."; exit; fi; \
	"$$newest" -m venv .venv-newest; \
	.venv-newest/bin/python -m pip install -q --upgrade jax jaxlib -e ".[dev]"; \
	.venv-newest/bin/python -c "import sys, jax; print(sys.version.split()[0], jax.__version__)"; \
	.venv-newest/bin/python $(PYTEST) \
		$(addprefix tests/, fitting/test_curve_fit.py search/test_multistart.py saved tracing \
		science petab/test_models.py intake/test_from_scipy.py engine/native/test_primitives.py engine/test_unknown_primitives.py \
		solve/test_one_operation.py solve/test_inside_jax.py engine/test_devices.py)

# Needs qemu-user and a cross compiler, and says how to get them. CPU is one of LLVM's names.
test-aarch64: CPU = neoverse-n1
test-aarch64: .venv/.dev
	$(BIN)/python -m pytest -q -p tests.engine.native.aarch64.qemu --cpu=$(CPU) \
		$(addprefix tests/engine/native/, aarch64/solves.py test_elementary.py \
		test_primitives.py test_edge_cases.py test_random_programs.py)

# Needs gcc, and no GPU. JAX's plugin gets an environment of its own, since it changes how JAX starts.
test-cuda: .venv-cuda/.ready
	JAX_PLATFORMS=cpu .venv-cuda/bin/python $(PYTEST) -p tests.engine.cuda.plugin \
		$(addprefix tests/engine/, cuda/solves.py native/test_elementary.py \
		native/test_primitives.py native/test_edge_cases.py native/test_random_programs.py)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/.bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.peak
	$(BIN)/python -m benchmarks.searches
	$(BIN)/python -m benchmarks.sweep models
	$(BIN)/python -m benchmarks.transformed mapped gradients

bench-gpu: .venv-gpu/.ready
	.venv-gpu/bin/python -m benchmarks.gpu

.venv-cuda/.ready: PACKAGES = -e . jax-cuda13-plugin nvidia-cuda-nvcc mpmath optimistix pytest-xdist
.venv-gpu/.ready: PACKAGES = -e ".[cuda]" optimistix
.venv-%/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install -q $(PACKAGES)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
