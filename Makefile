# Each target makes the environment first, if it is missing or out of date.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-system lint docs reference

demo: .venv/ready
	$(BIN)/mlsel run models/falling_otters.toml

test: .venv/ready
	$(PYTEST) -m "not system"

test-system: .venv/ready
	$(PYTEST) -m system

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/ready
	$(BIN)/mkdocs build

reference: .venv/ready
	$(BIN)/python -m docs.generate

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test,lint,docs]'
	touch $@
