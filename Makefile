PYTHON ?= python3
SOURCE ?= demo
ARGS ?=
BIN := .venv/bin
JETSON := $(findstring tegra,$(shell uname -r))
# `make run` adds PyTorch (6 GB) only with TORCH=1, for a desktop's NVIDIA GPU, or if ARGS need it.
NEEDS_TORCH = $(findstring backend torch,$(subst =, ,$(ARGS)))$(findstring device mps,$(subst =, ,$(ARGS)))
TORCH ?= $(if $(NEEDS_TORCH),1,$(shell nvidia-smi -L 2>/dev/null | grep -c '^GPU'))
FOR_THE_GPU := $(if $(JETSON),.venv/.cuda,$(if $(filter-out 0 no false,$(TORCH)),.venv/.torch))
# Empty if the environment works. One that is half made, as without python3-venv, has no pip.
NEW_VENV := $(shell $(BIN)/python -m pip --version >/dev/null 2>&1 || echo new-venv)
# Put after a command, this shows its output only if it fails.
QUIETLY := >.venv/install.log 2>&1 || { cat .venv/install.log >&2; exit 1; }

.PHONY: run test lint setup new-venv
.SILENT: run new-venv .venv/.runs .venv/.torch .venv/.cuda

run: .venv/.runs $(FOR_THE_GPU)
	$(BIN)/python main.py --source "$$EDGETRACK_SOURCE" $(ARGS)
	printf '%s\n' '' 'Next, try these. In place of demo, give your own video, or 0 for a webcam.' \
		'  $(BIN)/edgetrack demo --tracks runs/tracks.csv' \
		'  $(BIN)/edgetrack demo --serve --set server.hold=true' \
		'  $(BIN)/edgetrack --help'

test: setup
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

setup: .venv/.develops $(if $(JETSON),.venv/.cuda)

# Through the environment, so that a name with quotes or spaces reaches the program as it is.
run: export EDGETRACK_SOURCE := $(value SOURCE)
# If no window can open, the program writes a video into this folder, which git ignores.
run: export EDGETRACK_PREVIEW := runs

# A Jetson's OpenCV and TensorRT are system packages, which the environment must see.
# Remove links to another Python that an earlier attempt left, because venv would keep them.
new-venv:
	rm -f $(BIN)/python $(BIN)/python3 $(BIN)/python3.* .venv/.runs .venv/.torch .venv/.cuda .venv/.develops
	$(PYTHON) -m venv $(if $(JETSON),--system-site-packages) .venv
	$(BIN)/python -m pip install --quiet --upgrade pip $(QUIETLY)

.venv/.runs: pyproject.toml $(NEW_VENV)
	echo "Installing edgetrack into .venv. The first time takes a few minutes."
	$(BIN)/python install_slim.py --editable $(QUIETLY)
	touch $@

.venv/.torch: pyproject.toml $(NEW_VENV) | .venv/.runs
	echo "Adding PyTorch (6 GB)."
	$(BIN)/python -m pip install --editable . $(QUIETLY)
	touch $@

.venv/.cuda: $(NEW_VENV) | .venv/.runs
	wanted=$$($(BIN)/python -c 'from engines.machine import cuda_python; print(cuda_python())') \
		&& $(BIN)/python -m pip install "$$wanted" $(QUIETLY)
	touch $@

.venv/.develops: pyproject.toml $(NEW_VENV)
	$(BIN)/python -m pip install --editable ".[dev]"
	touch $@ .venv/.runs .venv/.torch
