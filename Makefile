PYTHON ?= python3
BIN := .venv/bin
# Setup compiles nothing ahead, and without bytecode each service takes three times as long to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup demo test test-fast lint docs pins

setup: .venv/.ready

.venv/.ready: pyproject.toml requirements.txt
	$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Wattherd needs Python 3.11 or later: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.txt --editable .
	touch $@

demo: setup
	$(BIN)/wattherd demo

test: setup
	$(BIN)/pytest --numprocesses 2 --dist loadfile --durations 15

test-fast: setup
	$(BIN)/pytest --numprocesses 2 --dist worksteal --quiet -m "not slow" tests/unit

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: setup
	$(BIN)/mkdocs build --strict

# Needs uv on PATH.
pins:
	uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file requirements.txt
