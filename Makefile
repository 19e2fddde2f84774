PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test check notebooks benchmark

demo: .venv/installed
	$(BIN)/jaxfrk demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/installed-dev
	PATH=$(abspath $(BIN)):$$PATH jupyter-execute notebooks/*.ipynb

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
