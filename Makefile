PYTHON ?= python3
SOURCE ?= demo
ARGS ?=
BIN := .venv/bin
# Empty if the environment works. One that is half made, as without python3-venv, has no pip.
NEW_VENV := $(shell $(BIN)/python -m pip --version >/dev/null 2>&1 || echo new-venv)

.PHONY: run test lint setup new-venv

run: .venv/.runs
	$(BIN)/python main.py --source "$$EDGETRACK_SOURCE" $(ARGS)

test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/.develops

# Through the environment, so that a name with quotes or spaces reaches the program as it is.
run: export EDGETRACK_SOURCE := $(value SOURCE)

# A Jetson's OpenCV and TensorRT are system packages, which the environment must see.
# venv would keep the links to another Python that an earlier try left.
new-venv:
	rm -f $(BIN)/python $(BIN)/python3 $(BIN)/python3.* .venv/.runs .venv/.develops
	$(PYTHON) -m venv $(if $(findstring tegra,$(shell uname -r)),--system-site-packages) .venv
	$(BIN)/python -m pip install --quiet --upgrade pip

.venv/.runs: pyproject.toml $(NEW_VENV)
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/.develops: pyproject.toml $(NEW_VENV)
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@ .venv/.runs
