PYTHON ?= python3
BIN := .venv/bin

.PHONY: study test lint experiments benchmarks

study: .venv/installed
	$(BIN)/tamanrasset study --out results/study

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A peer that does not build is no error here: the experiments that need it say so.
experiments: .venv/installed
	-$(BIN)/pip install -q -e ".[benchmarks]"
	$(BIN)/python -m experiments $(ONLY)

benchmarks:
	$(MAKE) experiments ONLY=benchmarks

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
