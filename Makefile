PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: study test docs lowest lint experiments benchmarks

study: .venv/installed
	$(BIN)/tamanrasset study --calibrate --out results/study \
		--scenario PS=0.5@20 --scenario HSH=0.5@20 --scenario CPN=0.5@20

test: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile

# Every page is read afresh, and a warning, such as that of a broken link or anchor, is an error.
docs: .venv/installed
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build -q -W -c docs/site -d build/doctrees . build/site
	@echo "Wrote build/site/index.html"

# Tests that between them use every required dependency, and libsbml.
QUICK := tests/test_docs.py tests/test_guest.py tests/multiscale/cli \
	tests/multiscale/formats/test_files.py tests/multiscale/formats/test_results.py \
	tests/multiscale/formats/test_stored.py tests/multiscale/formats/test_sbml.py \
	tests/multiscale/solvers/test_compiled.py tests/multiscale/solvers/test_storage.py \
	tests/multiscale/reduction/test_textbook.py

# The floors in pyproject.toml, each beside the newest of whatever it depends on.
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install -q uv
	$(LOWEST)/bin/uv pip install -q --python $(LOWEST) --resolution lowest-direct -e ".[dev]"
	$(LOWEST)/bin/pytest -q $(QUICK)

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
	$(BIN)/pip install -q -e ".[dev,docs]"
	touch $@
