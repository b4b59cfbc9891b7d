# Every target sets up what it needs in .venv, with only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
VENV := .venv/installed
LOWEST := build/lowest

# The tests start Python hundreds of times. The package is compiled first, because where PYTHONDONTWRITEBYTECODE is set
# each start would compile it again.
define run_tests
@scripts/tools || echo "The tests that need a missing tool will be skipped." >&2
@$(1)/python -m compileall -q services k8s/counter
$(1)/pytest -n auto $(PYTEST_FLAGS)
endef

.PHONY: demo test test-lowest lint format pins

demo: .venv/runnable ## Run a city's traffic through a local cluster
	$(BIN)/dasdec demo

test: $(VENV) ## Run the tests, in parallel; for example: make test PYTEST_FLAGS="tests/node -n 0"
	$(call run_tests,$(BIN))

test-lowest: $(LOWEST)/installed ## Run them with the lowest version of each dependency that pyproject.toml allows
	$(call run_tests,$(LOWEST)/bin)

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
	touch $@ .venv/runnable

# DASDEC alone. Where a pinned version has no wheel for this machine, one that has is better than compiling.
.venv/runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --only-binary :all: --constraint constraints.txt --editable . 2>/dev/null || \
	$(BIN)/pip install --quiet --prefer-binary --editable .
	touch $@

$(LOWEST)/installed: pyproject.toml constraints.txt scripts/lowest.py
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python scripts/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	touch $@

include $(wildcard scripts/*.mk)
