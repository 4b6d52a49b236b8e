PYTHON ?= python3
VENV ?= .venv
# The version of JAX for a new environment. By default it is the newest that the Python has.
JAX_VERSION ?=
# The version of PyTorch for `make test-torch`.
TORCH_VERSION ?= 2.13.0
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
AWKWARD := promises known_answers models verdicts
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-all test-jax-engine test-oldest test-torch test-install lint docs bench gpu-check

demo: $(VENV)/has-examples
	$(BIN)/python examples/svm_features.py

test: $(VENV)/has-test
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test
	$(PYTEST)

# The tests of awkward problems, on the JAX engine for every solve that names none.
test-jax-engine: $(VENV)/has-test
	$(PYTEST) --engine=jax -m "not slow" $(AWKWARD:%=tests/engine/test_%.py)

# The oldest CVXPY and llvmlite that pyproject.toml admits.
test-oldest: $(VENV)/has-test
	$(INSTALL) --upgrade --no-deps --target $(VENV)/oldest cvxpy==1.8.0 llvmlite==0.45.0
	PYTHONPATH=$(VENV)/oldest $(PYTEST) -m "not slow" tests/modelling tests/compiler

# The last commit, with no extras and in an empty environment, must run the README's first example.
test-install:
	$(PYTHON) -m venv --clear $(VENV)/bare
	$(VENV)/bare/bin/python -m pip install --quiet --disable-pip-version-check "git+file://$(CURDIR)@$$(git rev-parse HEAD)"
	awk '/^```python/ {inside = 1; next} /^```/ {if (inside) exit} inside' README.md > $(VENV)/bare/example.py
	cd $(VENV)/bare && grep -q assert example.py && bin/python -I example.py

test-torch: $(VENV)/has-test
	$(INSTALL) torch==$(TORCH_VERSION)
	$(BIN)/python -m pytest tests/pytorch

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The site is written to build/site.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

bench: $(VENV)/has-benchmarks
	$(BIN)/python benchmarks/speed.py

# It installs nothing: PYTHON must have JAX and SciPy, and may have PyTorch and qpax.
gpu-check:
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" timeout 530 $(PYTHON) benchmarks/gpu_check.py

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable ".[$*]" $(JAX_VERSION:%=jax==%)
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
