PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: demo test test-slow lint bench notebooks

demo: .venv/with-plot
	$(BIN)/symjax demo

test: lint
	$(PYTEST) -m "not slow"

# An empty XLA_FLAGS compiles with optimisation, as users' runs do.
test-slow: .venv/with-test
	XLA_FLAGS= $(PYTEST) -m slow

lint: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/with-bench
	$(BIN)/python -m benchmarks

# The name keeps the kernel's temporary paths out of the outputs.
notebooks: .venv/with-notebooks
	IPYKERNEL_CELL_NAME=cell $(BIN)/jupyter-execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
