PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# Packages are installed uncompiled, so without bytecode each test's child would compile them anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs torch-cpu test-quick test test-full test-lowest lint

demo: .venv/.installed
	$(BIN)/asyncsim demo

# Any warning fails the build, and so does a broken link or anchor.
docs: .venv/.installed-docs
	rm -rf site docs/reference/api
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/sphinx . site
	@echo "Open site/index.html in a browser."

test-quick: .venv/.installed-dev
	$(PYTEST) tests/data tests/jit tests/methods tests/stability tests/timing tests/project/test_layers.py

test: .venv/.installed-dev
	$(PYTEST)

test-full: .venv/.installed-full
	$(BIN)/pytest -m full

# Also a part of test-full.
test-lowest: .venv/.installed-dev
	$(BIN)/pytest -m full tests/project/test_lowest.py

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# PyTorch's usual build takes gigabytes. This succeeds only where pip is offered the small one.
torch-cpu: .venv/.installed-dev
	$(BIN)/python -m pip install --quiet --no-compile 'torch==2.13.0+cpu'

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@ .venv/.installed

.venv/.installed-full: .venv/.installed-dev .venv/.installed-docs
	-$(MAKE) torch-cpu
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[notebook,torch]' transformers
	touch $@
