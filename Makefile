PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
KERNEL := $(wildcard torchrelay/solvers/gradient/native/src/*)

.PHONY: run test bench docs

run: $(READY)
	$(BIN)/torchrelay $(ARGS)

test: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(BIN)/mypy
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

bench: $(READY)
	$(BIN)/pip install --quiet --constraint constraints.txt jax optax pymanopt || echo "Going on without the optional peers."
	$(BIN)/python -m benchmarks $(ARGS)

docs: $(READY)
	$(BIN)/python docs/make_api.py

$(READY): pyproject.toml constraints.txt CMakeLists.txt $(KERNEL)
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[cluster,sionna,dev]'
	touch $@
