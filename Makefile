PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
LOWEST := build/lowest

# Without cached bytecode, every process that a test starts would compile NumPy and SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-long test-lowest lint bench openapi lock

install: $(READY)

$(READY): pyproject.toml requirements.lock
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "ybus needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

demo: $(READY)
	$(BIN)/ybus demo

test: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not long'

test-long: $(READY)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m long

# Every dependency at the floor that pyproject.toml gives it. TESTS picks some of the tests.
test-lowest:
	uv venv --quiet --clear --python $(PYTHON) $(LOWEST)
	uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --no-deps --extra all pyproject.toml -o $(LOWEST)/floors.txt
	uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/floors.txt --editable '.[dev]'
	$(LOWEST)/bin/pytest $(or $(TESTS),--numprocesses 2 --dist loadfile)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks.speed

openapi: $(READY)
	$(BIN)/python -m service.specification openapi

lock:
	uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate --extra dev pyproject.toml -o requirements.lock
