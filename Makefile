# Every target sets up what it needs in .venv, with only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
VENV := .venv/installed

.PHONY: demo test lint format pins

demo: $(VENV) ## Run a city's traffic through a local cluster
	$(BIN)/dasdec demo

test: $(VENV) ## Run the tests
	$(BIN)/pytest

lint: $(VENV) ## Check style, types, layers and the wire contract
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint

format: $(VENV)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

pins: $(VENV) ## Record the versions now in .venv
	$(BIN)/pip freeze --exclude-editable > constraints.txt

$(VENV): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

include $(wildcard scripts/*.mk)
