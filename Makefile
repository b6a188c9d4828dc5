PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
unexport PYTHONDONTWRITEBYTECODE  # pip compiles nothing here, so each process of the tests would do it all again

.PHONY: demo test examples lint docs compat benchmark gpu

demo: $(VENV)/.core
	$(BIN)/python experiments/demo.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2

examples: $(VENV)/.dev
	$(BIN)/python -m pytest -n 2 -m 'example and not slow'

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.dev
	$(BIN)/python -m sjde_jax.benchmark --all

# Checks and times the main job on JAX's device. It installs nothing, and uses $(VENV) only if that exists.
gpu:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m sjde_jax.benchmark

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
	$(BIN)/python -m pip install --quiet --no-compile -e ".[dev]"
	touch $@

$(VENV)/.docs: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --no-compile -e ".[docs]"
	touch $@
