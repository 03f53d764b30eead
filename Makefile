PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
PYTEST := $(BIN)/pytest --numprocesses=2 --dist=loadfile --no-loadscope-reorder

.PHONY: setup demo test test-all lint docs two-nodes bench

setup: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install $(PIP_OPTIONS) --editable ".[dev]"
	touch $@

demo: setup
	$(BIN)/prunetune run quickstart

test: setup
	$(PYTEST) -m "not slow"

test-all: setup
	$(PYTEST)

two-nodes: setup
	$(BIN)/python -m tests.two_nodes

bench: setup
	$(BIN)/python -m benchmarks $(ONLY)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/python docs/generate.py
