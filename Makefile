PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow gpu accelerator check docs examples benchmark

demo: .venv/installed
	$(BIN)/jaxfrk demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/installed-dev
	$(BIN)/pytest -n 2 -m slow

# Compiles for an H100, which needs no GPU.
gpu: .venv/installed-dev .venv/cuda
	PYTHONPATH=.venv/cuda JAX_PLATFORMS=cpu $(BIN)/pytest -n 2 tests/inference/test_h100.py

# Checks and times JAX's default device, after `.venv/bin/pip install ".[cuda]"`. On a CPU, add OPTIONS=--small.
accelerator: .venv/installed
	$(BIN)/python -m benchmarks.on_device $(OPTIONS)

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# An example runs again only if its script has changed. To run them all, delete docs/gallery.
docs: .venv/installed-docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

examples: .venv/installed-dev
	ls configs/*.toml | xargs -P 2 -n 1 $(BIN)/jaxfrk run --quiet

# make benchmark CONFIG=batches OPTIONS="--devices gpu"
CONFIG ?= heaton
benchmark: .venv/installed-benchmarks
	$(BIN)/python -m benchmarks.run configs/benchmarks/$(CONFIG).toml $(OPTIONS)

.venv/cuda: | .venv/installed-dev
	version=$$($(BIN)/python -c "import jaxlib; print(jaxlib.__version__)") && \
	$(BIN)/python -m pip install --quiet --no-deps --target $@ jax-cuda12-plugin==$$version jax-cuda12-pjrt==$$version \
		nvidia-cuda-nvcc-cu12 nvidia-cuda-runtime-cu12 nvidia-nvjitlink-cu12

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
