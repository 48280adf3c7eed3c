PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
TOOLS_VENV := .venv-tools
JS := tests/clients/js
INSTALL := install --quiet --no-compile
# Node and npm come from the venv.
NPM := PATH="$(abspath $(BIN)):$$PATH" npm --prefix $(JS) --no-audit --no-fund --no-update-notifier

# More workers than cores, since many tests wait out a time-out.
PARALLEL := -n 5 --dist worksteal
# Without cached bytecode, each process that a test starts would compile its libraries anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-wide lint test-slow test-tools bench lock

demo: $(VENV)/.runtime
	$(BIN)/s3-gateway demo

test: lint $(JS)/node_modules/.package-lock.json
	$(BIN)/pytest $(PARALLEL)

test-wide: $(VENV)/.test $(JS)/node_modules/.package-lock.json
	$(BIN)/pytest $(PARALLEL) -m 'wide and not slow'

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: $(VENV)/.test
	scripts/install-debian restic nginx prometheus chromium tinyproxy squid
	$(BIN)/pytest -m slow

test-tools: $(VENV)/.test $(TOOLS_VENV)/.installed
	scripts/install-debian awscli docker-registry ruby-aws-sdk-s3
	$(BIN)/pytest -n 3 --dist worksteal tests/tools

bench: $(VENV)/.test
	scripts/install-debian nginx wrk
	$(BIN)/python -m bench

# Moves every pinned package to the newest version that the project allows.
lock: $(VENV)/.test
	PYTHON=$(PYTHON) scripts/lock constraints.txt --editable '.[test]'
	PYTHON=$(PYTHON) scripts/lock tests/tools/requirements.txt --requirement tests/tools/requirements.in
	$(NPM) update --package-lock-only --omit-lockfile-registry-resolved

$(BIN)/pip $(TOOLS_VENV)/bin/pip:
	$(PYTHON) -m venv $(@:/bin/pip=)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --constraint constraints.txt --editable .
	touch $@

$(VENV)/.test: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip $(INSTALL) --constraint constraints.txt --editable '.[test]'
	touch $@

$(TOOLS_VENV)/.installed: tests/tools/requirements.txt | $(TOOLS_VENV)/bin/pip
	$(TOOLS_VENV)/bin/pip $(INSTALL) --requirement $<
	touch $@

$(JS)/node_modules/.package-lock.json: $(JS)/package.json $(JS)/package-lock.json | $(VENV)/.test
	$(NPM) ci --ignore-scripts
	touch $@
