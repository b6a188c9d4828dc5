PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -n 2 --dist loadfile

.PHONY: demo test lint docs compat benchmark gpu

demo: $(VENV)/.core
	$(BIN)/python experiments/demo.py

test: $(VENV)/.dev
	$(BIN)/python $(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.dev
	$(BIN)/python experiments/benchmark.py

# Checks the reference values on a GPU, then records the benchmark there.
gpu: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet -e ".[cuda]"
	JAX_PLATFORMS=cuda $(BIN)/python -m pytest tests/cost/test_reference.py tests/decision
	JAX_PLATFORMS=cuda $(BIN)/python experiments/benchmark.py

# The core tests on one JAX release, or on the newest that PYTHON can install: make compat JAX=0.7.2
compat:
	$(PYTHON) -m venv .venv-jax$(JAX)
	.venv-jax$(JAX)/bin/python -m pip install --quiet --no-compile --upgrade -e ".[test]" $(if $(JAX),jax==$(JAX) jaxlib==$(JAX),jax jaxlib)
	.venv-jax$(JAX)/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-jax$(JAX)/bin/python -m pytest -m core -p no:cacheprovider

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/python -m pip install --quiet --no-compile -e ".[dev,docs]"
	touch $@
