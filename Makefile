# Every target sets up what it needs, and no more, in .venv.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
export PATH := $(BIN):$(PATH)
SOURCES := meson.build $(shell find csrc src -type f -not -name '*.pyc' -not -name '*.so')
CXX_SOURCES := $(shell find csrc -name '*.[ch]pp')
SETUP := pyproject.toml scripts/setup.sh scripts/requirements.py

.PHONY: demo test studies docs lint format install tools
.NOTPARALLEL:

demo: .venv/has-demo install
	$(BIN)/python examples/demo.py build/demo.png

test: .venv/has-test install
	$(BIN)/python -m pytest

studies: .venv/has-test install
	$(BIN)/python -m pytest -m study

docs: .venv/has-docs install
	$(BIN)/sphinx-build -q -E -W --keep-going docs build/site
	@echo "The manual is at build/site/index.html"

# mypy reads the types of the optional packages, so it needs them.
lint: .venv/has-lint .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

format: .venv/has-lint
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .
	$(BIN)/clang-format -i $(CXX_SOURCES)

install: .venv/installed

tools: $(addprefix .venv/has-,test lint docs packaging benchmarks)

.venv/has-build: $(SETUP)
	@PYTHON=$(PYTHON) bash scripts/setup.sh build
	@touch $@

.venv/has-%: .venv/has-build
	@bash scripts/setup.sh $*
	@touch $@

.venv/installed: .venv/has-build $(SOURCES)
	@echo "Building tsss. The first time, this compiles its C++ core, which takes about a minute."
	@$(BIN)/pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation \
		-Cbuild-dir=build/release .
	@touch $@
