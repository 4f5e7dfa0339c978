# Each target sets up what it needs in .venv. Choose another interpreter with PYTHON=python3.12.
PYTHON ?= python3
BIN := .venv/bin
# The tests run in parallel, so each process keeps to one BLAS thread.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: demo test test-lowest lint docs tutorials clean
.PRECIOUS: .venv/with-%

demo: .venv/installed
	$(BIN)/cremst demo

test: .venv/with-test
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4

# In an environment of its own. The page on gate errors needs qiskit-mitigation, and so qiskit 2.3.
test-lowest: .venv-lowest/installed
	$(ONE_THREAD) .venv-lowest/bin/pytest -n auto --maxprocesses 4 -k "not gate-errors.md"

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/with-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs docs/_build

# Runs the notebooks. STORE=--store also writes their outputs back.
tutorials: .venv/with-docs
	$(BIN)/python tutorials/run.py $(STORE)

clean:
	rm -rf .venv .venv-lowest docs/_build benchmarks/output

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: set PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv-lowest/installed: pyproject.toml .github/lowest-versions.txt
	$(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/python -m pip install --quiet --editable . --requirement .github/lowest-versions.txt
	@touch $@

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@ .venv/installed
