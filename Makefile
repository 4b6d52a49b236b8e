PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile
CPP := $(wildcard jaxqp/_kernel/cpp/*)
SITE = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")

.PHONY: demo test test-all test-oldest-cvxpy lint bench

demo: $(VENV)/has-examples
	$(MAKE) $(VENV)/kernel
	$(BIN)/python examples/svm_features.py

test: $(VENV)/has-test
	JAXQP_STRICT=1 $(MAKE) $(VENV)/kernel
	$(PYTEST) -m "not slow"

test-all: $(VENV)/has-test
	JAXQP_STRICT=1 $(MAKE) $(VENV)/kernel
	$(PYTEST)

test-oldest-cvxpy: $(VENV)/has-test
	JAXQP_STRICT=1 $(MAKE) $(VENV)/kernel
	$(INSTALL) --upgrade --no-deps --target $(VENV)/oldest cvxpy==1.8.0
	PYTHONPATH=$(VENV)/oldest $(BIN)/python -m pytest tests/test_cvxpy.py -m "not slow"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	printf '%s\n' $(filter %.cc,$(CPP)) | xargs -P 2 -I FILE $(BIN)/clang-tidy --quiet FILE -- -std=c++17 \
		-isystem $(SITE)/jaxlib/include -isystem $(SITE)/cmeel.prefix/include/eigen3

bench: $(VENV)/has-benchmarks
	$(MAKE) $(VENV)/kernel
	$(BIN)/python benchmarks/speed.py

# An extra is installed without the kernel, which is then built once, and again after each edit of its source.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --config-settings wheel.cmake=false --editable ".[$*]"
	rm -f $(VENV)/kernel
	touch $@

$(VENV)/kernel: CMakeLists.txt $(CPP)
	$(INSTALL) --no-deps --editable .
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
