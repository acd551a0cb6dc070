# Each target first sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
WORKERS ?= 2
# Each worker has one core, on which NumPy's threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n $(WORKERS)

# Compiling torch's sources anew in every process would take longer than many tests do.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-all test-devices test-gpu test-papers lint check-wheel api docs

demo: .venv/.package
	$(BIN)/torchtomo demo

test: .venv/.dev
	$(PYTEST) --dist loadfile -m "not slow and not papers"

# Ordered by their number of tests, the longest files would come last, and leave a worker idle.
test-slow: .venv/.dev
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m slow

# Both in one run, so that each worker imports and compiles once.
test-all: .venv/.dev
	$(PYTEST) --dist loadfile --no-loadscope-reorder -m "not papers"

test-papers: .venv/.dev
	$(PYTEST) -m papers tests/experiments

test-devices: .venv/.dev
	$(PYTEST) tests/pretend

# Most of the time goes to compiling kernels, which the CPU's cores share.
test-gpu: WORKERS = auto
test-gpu: .venv/.dev
	$(PYTEST) --maxprocesses 8 --dist worksteal -m gpu

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-wheel: .venv/.package
	$(BIN)/python .ci/check_wheel.py

docs: .venv/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . site

# Rewrites docs/api.md and tests/public_api.txt.
api: .venv/.dev
	$(BIN)/python docs/make_api.py

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/.package
