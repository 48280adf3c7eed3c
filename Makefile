PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo test lint test-slow bench

demo: $(VENV)/.runtime
	$(BIN)/s3-gateway demo

test: lint tests/clients/js/node_modules/.package-lock.json
	$(BIN)/pytest -n 3 --dist worksteal

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: $(VENV)/.test
	scripts/install-debian restic nginx prometheus
	$(BIN)/pytest -m slow

bench: $(VENV)/.test
	scripts/install-debian nginx
	$(BIN)/python -m bench

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[test]'
	touch $@

tests/clients/js/node_modules/.package-lock.json: tests/clients/js/package.json
	cd tests/clients/js && npm install --no-audit --no-fund --no-package-lock
	touch $@
