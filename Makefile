PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --quiet --disable-pip-version-check --no-compile \
	-c constraints.txt
# pip would make the bytecode on one core, and of the packages' own tests too. Like pip, this passes
# over a file that does not compile.
BYTECODE := $(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib gbla schedulers experiments \
	|| true

.PHONY: demo demo-generator demo-kernels test test-machines lint wheel-check

# Numba compiles on one core, so two processes share that work before anything is timed. If one
# fails, the command after them meets the same error and says what it is. The comparison may go on
# until 205 s after the start, which leaves time for the simulation and the report within 4 minutes.
STARTED := $(shell date +%s)
demo: .venv/has-gbla
	@echo "Compiling the kernels, which takes about a minute the first time."
	@$(MAKE) --no-print-directory --jobs=2 demo-generator demo-kernels >/dev/null 2>&1 || true
	@left=$$(($(STARTED) + 205 - $$(date +%s))); \
	$(BIN)/gbla-bench run demo --out results/demo --budget $$((left > 60 ? left : 60))

demo-generator:
	$(BIN)/gbla info paper:F4-kat13-mat2
	$(BIN)/python -c 'import matplotlib.pyplot'

define KERNELS
import contextlib, gbla, numpy, schedulers
tiny = gbla.Matrix.from_scipy(numpy.array([[1, 2], [3, 4]]), 65521)
trace = gbla.echelon(tiny, path="packed", trace=True).trace
for name in set(schedulers.names()) - {"distributed"}:
    with contextlib.suppress(Exception):
        gbla.echelon(tiny, path="packed", scheduler=name, threads=2)
        schedulers.simulate(trace, name)
endef
export KERNELS

demo-kernels:
	$(BIN)/python -c "$$KERNELS"

test: .venv/has-tools
	$(BIN)/pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile

# Emulated machines and a private SLURM. This needs root, and takes about an hour.
test-machines: .venv/has-tools
	$(BIN)/pytest tests/rigs

lint: .venv/has-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/has-tools
	bash .ci/check-wheel

$(BIN)/python:
	@$(PYTHON) -m venv .venv

.venv/has-gbla: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing gbla in .venv."
	@$(INSTALL) --editable .
	@$(BYTECODE)
	@touch $@

.venv/has-tools: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test,lint,tbb]'
	$(BYTECODE)
	touch $@ .venv/has-gbla
