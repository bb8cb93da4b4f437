PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install torch==2.13.0 --editable
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

.PHONY: demo test test-slow lint install

demo: .venv/installed
	$(BIN)/dsp-torch demo

test: install
	$(PYTEST) -m "not slow" -rsfE

test-slow: install
	$(PYTEST) -m slow -rsfE

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed-extras

# The demo needs only the package, so the tools for tests and lint come in a second step.
.venv/installed: pyproject.toml dsp_torch/_version.py
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed-extras: .venv/installed
	$(INSTALL) ".[test,lint]"
	touch $@
