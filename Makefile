PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-all lint docs

run: .venv/core
	@$(BIN)/perish compare --instance paper/exponential-m3-h0-r10-w5

test: .venv/dev
	$(BIN)/pytest -n 2 -q

test-all: .venv/dev
	$(BIN)/pip install --quiet --constraint constraints.txt --requirement tests/requirements-slow.txt
	$(BIN)/pytest -n 2 -q -m ""

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/dev
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	@touch $@ .venv/core
