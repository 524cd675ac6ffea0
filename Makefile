PYTHON ?= python3
BIN := .venv/bin
GPU_TESTS := tests/engines tests/gpu

.PHONY: demo test test-slow lint docs bench

demo: .venv/.base
	$(BIN)/gpuint run asian50 --rtol 1e-5

# The GPU path needs no GPU to be tested, and 95% of its lines must run.
test: .venv/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -q -m "not slow" $(addprefix --ignore=,$(GPU_TESTS))
	$(BIN)/python -m pytest -n auto --dist worksteal -q $(GPU_TESTS) --cov
	$(BIN)/python -m coverage report --fail-under=$$(test "$$(uname)" = Linux && echo 95 || echo 0)

test-slow: .venv/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -q -m slow

lint: .venv/.lint .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict --quiet

bench: .venv/.bench
	$(BIN)/python -m bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
