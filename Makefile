PYTHON ?= python3
BIN := .venv/bin
PRODUCT := .venv/.product
EVERYTHING := .venv/.installed
LOWEST ?= .venv-lowest
MARKED := not slow and not exhaustive
IN_PARALLEL := --numprocesses=2 --dist=loadfile --no-loadscope-reorder
PYTEST := $(BIN)/pytest $(IN_PARALLEL)

.PHONY: install setup demo test test-slow test-all test-wheel test-lowest lint docs two-nodes kills slurm supported-models simulation bench

install: $(PRODUCT)

setup: $(EVERYTHING)

# The pip that comes with Python 3.11 is slow to resolve our dependencies.
$(BIN)/python:
	$(PYTHON) -m venv --upgrade-deps .venv

$(PRODUCT): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PIP_OPTIONS) --editable .
	touch $@

$(EVERYTHING): pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install $(PIP_OPTIONS) --editable ".[dev]"
	touch $@ $(PRODUCT)

demo: install
	$(BIN)/prunetune run quickstart

test: setup
	$(PYTEST) -m "$(MARKED)"

test-slow: setup
	$(PYTEST) -m "slow and not exhaustive"

test-all: setup
	$(PYTEST)

test-wheel: setup
	$(BIN)/python -m tests.wheel

# The oldest release of each library that pyproject.toml allows, in an environment of its own.
test-lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python tests/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install $(PIP_OPTIONS) --constraint $(LOWEST)/constraints.txt --editable ".[dev]"
	$(LOWEST)/bin/pytest $(IN_PARALLEL) -m "$(MARKED)" $(ONLY)

two-nodes: setup
	$(BIN)/python -m tests.two_nodes

kills: setup
	$(BIN)/python -m tests.kills

slurm: setup
	$(BIN)/python -m tests.slurm

supported-models: setup
	$(BIN)/python -m tests.supported_models $(ONLY)

simulation: setup
	$(BIN)/python -m tests.simulation

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python -m docs.generate
