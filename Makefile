PYTHON ?= python3
DEVICE ?= cpu
ROWS ?=
COMMIT ?= HEAD
BIN := .venv/bin

.PHONY: demo test stress memory test-windows test-arm site test-ndimage lint bench bench-against bench-pages gpu-cost mutate docs

demo: .venv/has-demo
	$(BIN)/python examples/demo.py

test: .venv/has-dev
	$(BIN)/python -m pytest -n auto --dist loadfile

test-ndimage: .venv/has-dev
	$(BIN)/python -m tests.ndimage_calls 5000

test-windows test-arm: .venv/has-demo
	$(BIN)/python -m tools.other_systems $(@:test-%=%)

stress: .venv/has-dev
	$(BIN)/python -m pytest -n auto --long tests/stress tests/engine/test_registry.py tests/batch/test_needs.py

memory: .venv/has-dev
	$(BIN)/python -m benchmarks.bounds $(ROWS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench $(if $(filter cuda%,$(DEVICE)),.venv/has-cuda)
	$(BIN)/python -m benchmarks --device $(DEVICE) $(ROWS)

bench-against: .venv/has-bench
	$(BIN)/python -m benchmarks.against $(COMMIT) $(ROWS)

bench-pages: .venv/has-bench
	$(BIN)/python -m benchmarks.documents $(PAGES)

gpu-cost: .venv/has-dev
	$(BIN)/python -m benchmarks.gpu_cost $(ROWS)

mutate: .venv/has-dev
	$(BIN)/python -m tools.mutate

docs: .venv/has-demo
	$(BIN)/python tools/write_reference.py
	$(BIN)/python -m tools.draw_pictures

site: .venv/has-site
	$(BIN)/python tools/write_reference.py
	$(BIN)/python -m mkdocs build
	@echo "Open build/site/index.html"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
