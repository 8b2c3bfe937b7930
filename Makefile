PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Without bytecode on disk, every process that a test starts would compile its libraries again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-cluster lint benchmark study

demo: $(VENV)/.installed
	$(BIN)/dask-score simulate demo
	$(BIN)/dask-score run demo/job.yaml

test: $(VENV)/.installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4

# The slow tests, with real clusters, SLURM, S3, installs and the browser. A test skips where its part is missing.
test-cluster: $(VENV)/.installed-dev
	$(BIN)/pytest -q -m "cluster or browser" -rs

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks $(ONLY)

study: $(VENV)/.installed-dev
	$(BIN)/python pipelines/study/run.py pipelines/study/quick.yaml

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# With the extra of that name
$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@ $(VENV)/.installed
