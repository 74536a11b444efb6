PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(PIP_OPTIONS)
BUILD_INPUTS := setup.cfg setup.py constraints.txt $(wildcard kernels/cpu/*.h kernels/cpu/*.cpp)

.PHONY: install demo test lint test-slow test-install

install: $(VENV)/.installed

$(VENV)/.installed: $(BUILD_INPUTS)
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(PIP) --requirement requirements-test.txt
	touch $@

demo: install
	$(BIN)/miectorch demo --out runs/demo --overwrite

test: $(VENV)/.test-tools
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

# Every experiment at its quick size, the wheel in a clean environment, and the kernel built by clang.
test-slow: $(VENV)/.test-tools
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# The other ways to install: the sdist, and pip from git.
test-install: $(VENV)/.test-tools
	MIECTORCH_INSTALL_FROM=sdist,git $(BIN)/pytest tests/test_install.py -k clean_environment

# mypy cannot follow package_dir, so it checks a copy that is laid out as the installed package is.
lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed && cp -r miectorch build/typed/ && cp -r kernels build/typed/miectorch/
	$(BIN)/mypy build/typed/miectorch
