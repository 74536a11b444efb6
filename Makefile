PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(PIP_OPTIONS)
TORCH := torch==2.13.0
TORCH_CPU_INDEX ?= https://download.pytorch.org/whl/cpu
BUILD_INPUTS := setup.cfg setup.py constraints.txt $(wildcard kernels/cpu/*.h kernels/cpu/*.cpp)

.PHONY: install demo test lint docs test-slow test-install test-gpu

install: $(VENV)/.installed

# On Linux the usual torch brings 3 GB of CUDA, so without a GPU the CPU build is tried first.
$(VENV)/.installed: $(BUILD_INPUTS)
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "miectorch needs Python 3.11 or later. Try: make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	@if [ "$$(uname)" = Linux ] && ! command -v nvidia-smi >/dev/null && ! $(BIN)/python -m pip show --quiet torch 2>/dev/null; then \
	    $(PIP) --no-deps --retries 0 --timeout 10 --index-url $(TORCH_CPU_INDEX) $(TORCH) 2>/dev/null || \
	    echo "PyTorch's CPU builds are out of reach. The usual build may download about 3 GB of CUDA libraries."; \
	fi
	$(PIP) $(TORCH)
	$(PIP) --editable ".[isochrones]"
	touch $@

$(VENV)/.test-tools: $(VENV)/.installed
	$(PIP) --requirement requirements-test.txt
	touch $@

demo: install
	$(BIN)/miectorch demo --out runs/demo --overwrite

test: $(VENV)/.test-tools
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

# Every experiment at its quick size, whole fits on ranks, the wheel in a clean environment, and the kernel built by clang.
test-slow: $(VENV)/.test-tools
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

# For a machine with a GPU: the compiled Triton kernels against the modules, whole fits beside the CPU's, and a report to send in.
test-gpu: $(VENV)/.test-tools
	$(BIN)/python -c 'import sys, torch; sys.exit(not torch.cuda.is_available() and "torch finds no GPU.")'
	$(BIN)/pytest tests/kernels/test_gpu.py tests/kernels/test_lockstep.py tests/backends --quiet; passed=$$?; \
	    rm -rf runs/gpu_report && $(BIN)/python experiments/gpu_report.py && echo "Exit status of the tests: $$passed" && exit $$passed

# Each way to install, with the tutorials: the wheel, the sdist, and pip from git.
test-install: $(VENV)/.test-tools
	MIECTORCH_INSTALL_FROM=wheel,sdist,git $(BIN)/pytest tests/test_install.py -k clean_environment

# The manual as a site, in build/site. A warning is an error.
docs: $(VENV)/.test-tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs build/site

# mypy cannot follow package_dir, so it checks a copy that is laid out as the installed package is.
lint: $(VENV)/.test-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed && cp -r miectorch build/typed/ && cp -r kernels build/typed/miectorch/
	$(BIN)/mypy build/typed/miectorch
