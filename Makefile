PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test

# Threads gain little on matrices this small, and on a busy machine they cost tenfold.
run: export OPENBLAS_NUM_THREADS ?= 1
run: .venv/run-ready
	$(BIN)/python examples/mb2d.py

test: .venv/test-ready
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.venv/run-ready: pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -r requirements.txt
	touch $@

.venv/test-ready: .venv/run-ready
	$(BIN)/python -m pip install --quiet -e ".[test]"
	touch $@
