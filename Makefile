# Every target sets up what it needs, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
SOURCES := meson.build $(shell find csrc src -type f -not -name '*.pyc' -not -name '*.so')
CXX_SOURCES := $(shell find csrc -name '*.[ch]pp')

.PHONY: demo test lint format install

demo: install
	$(BIN)/python examples/demo.py build/demo.png

test: install
	$(BIN)/python -m pytest

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

format: .venv/ready
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CXX_SOURCES)

install: .venv/installed

.venv/ready: pyproject.toml scripts/setup.sh
	PYTHON=$(PYTHON) bash scripts/setup.sh
	touch $@

.venv/installed: .venv/ready $(SOURCES)
	$(BIN)/pip install --quiet --no-deps --no-build-isolation -Cbuild-dir=build/release .
	touch $@
