PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow check examples benchmark

demo: .venv/installed
	$(BIN)/jaxfrk demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 -m slow

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

examples: .venv/installed-dev
	ls notebooks/*.ipynb | PATH=$(abspath $(BIN)):$$PATH xargs -P 2 -n 1 jupyter-execute
	ls configs/*.toml | xargs -P 2 -n 1 $(BIN)/jaxfrk run --quiet

# make benchmark CONFIG=batches OPTIONS="--devices gpu"
CONFIG ?= heaton
benchmark: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks.run configs/benchmarks/$(CONFIG).toml $(OPTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
