PYTHON ?= python3
VENV ?= .venv
# The version of JAX for a new environment. By default it is the newest that the Python has.
JAX_VERSION ?=
# The version of PyTorch for `make test-torch`.
TORCH_VERSION ?= 2.13.0
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile
CPP := $(wildcard jaxqp/_engine/kernel/cpp/*/*)
SITE = $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))")

.PHONY: demo test test-all test-oldest-cvxpy test-torch sanitize lint docs bench gpu-check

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
	PYTHONPATH=$(VENV)/oldest $(BIN)/python -m pytest tests/modelling -m "not slow"

test-torch: $(VENV)/has-test
	JAXQP_STRICT=1 $(MAKE) $(VENV)/kernel
	$(INSTALL) torch==$(TORCH_VERSION)
	$(BIN)/python -m pytest tests/pytorch

# Needs Linux and GCC. Python is not built with the sanitizer, so its runtime is loaded first, with the C++ library
# whose exceptions it intercepts. pytest must leave file descriptors alone, or a report dies with the process.
sanitize: $(VENV)/has-test
	$(INSTALL) cmake ninja
	$(BIN)/cmake -S . -B $(VENV)/sanitize -G Ninja -DCMAKE_MAKE_PROGRAM=$(abspath $(BIN))/ninja -DCMAKE_CXX_COMPILER=g++ \
		-DPython_EXECUTABLE=$(abspath $(BIN))/python -DJAXQP_STRICT=ON -DJAXQP_SANITIZE=address,undefined
	$(BIN)/cmake --build $(VENV)/sanitize
	LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 UBSAN_OPTIONS=print_stacktrace=1 JAXQP_KERNEL_DIR=$(abspath $(VENV))/sanitize \
		$(BIN)/python -m pytest --capture=sys tests/engine/test_kernel.py tests/engine/test_sparse.py \
		tests/engine/test_pullback.py -k "not memory and not millions"

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP)
	$(BIN)/python jaxqp/_engine/kernel/write_constants.py $(VENV)/generated/constants.h
	printf '%s\n' $(filter %.cc,$(CPP)) | xargs -P 2 -I FILE $(BIN)/clang-tidy --quiet FILE -- -std=c++17 \
		-I jaxqp/_engine/kernel/cpp -isystem $(VENV)/generated -isystem $(SITE)/jaxlib/include \
		-isystem $(SITE)/cmeel.prefix/include/eigen3

# The site is written to build/site.
docs: $(VENV)/has-docs
	$(BIN)/mkdocs build

bench: $(VENV)/has-benchmarks
	$(MAKE) $(VENV)/kernel
	$(BIN)/python benchmarks/speed.py

# It installs nothing: PYTHON must have JAX and SciPy, and may have PyTorch and qpax.
gpu-check:
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" timeout 530 $(PYTHON) benchmarks/gpu_check.py

# An extra is installed without the kernel, which is then built once, and again after each edit of its source.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(INSTALL) --config-settings wheel.cmake=false --editable ".[$*]" $(JAX_VERSION:%=jax==%)
	rm -f $(VENV)/kernel
	touch $@

$(VENV)/kernel: CMakeLists.txt jaxqp/_engine/constants.py $(CPP)
	$(INSTALL) --no-deps --editable .
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
