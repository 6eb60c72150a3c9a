PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal

# The tests start many interpreters, and each would compile JAX's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run lint check test test-all

# On an accelerator: make run EXTRA=cuda13, or cuda for CUDA 12, or tpu.
run: .venv/installed $(EXTRA:%=.venv/extra-%)
	$(BIN)/jaxde reproduce tvrdik2007 --algorithms debr18,der9,debest9,deradp3,der --dims 2,5,10

lint: .venv/installed-for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(PYTEST) -m "quick and not long"

test: lint
	$(PYTEST) -m "not long"

test-all: lint .venv/gpu-compiler
	$(PYTEST)

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile -e .
	touch $@

.venv/installed-for-tests: .venv/installed
	$(BIN)/pip install --quiet --no-compile -e '.[test]'
	touch $@

.venv/extra-%: .venv/installed
	$(BIN)/pip install --quiet --no-compile -e '.[$*]'
	touch $@

# XLA's GPU compiler needs no GPU. It is kept apart, since JAX complains if it finds it without one.
.venv/gpu-compiler: .venv/installed
ifeq ($(shell uname),Linux)
	$(BIN)/pip install --quiet --no-deps --upgrade --target $@ nvidia-cuda-nvcc nvidia-nvvm \
		jax-cuda13-pjrt==$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')
	touch $@
endif
