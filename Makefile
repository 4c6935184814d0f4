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

experiments: .venv/installed
	$(BIN)/python experiments/reductions.py
	$(BIN)/python experiments/fit_coverage.py
	for topic in compartments boarding-school aids massachusetts bernoulli scenarios; do \
		$(BIN)/tamanrasset classic $$topic --plot results/$$topic.png || exit 1; done

benchmarks: .venv/installed
	$(BIN)/pip install -q -e ".[benchmarks]"
	for script in experiments/benchmarks/*.py; do $(BIN)/python $$script || exit 1; done

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
