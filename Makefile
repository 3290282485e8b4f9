# `make setup PYTHON=/path/to/python` chooses the interpreter. Otherwise one is found.

BIN := $(CURDIR)/.venv/bin
# Written last, so that an interrupted installation is taken up again.
INSTALLED := .venv/.installed

# The DOLFINx wheel is for CPython's stable ABI, which free-threaded builds lack.
IS_SUITABLE := import sys, sysconfig; sys.exit(sys.version_info < (3, 12) \
	or sys.implementation.name != "cpython" or bool(sysconfig.get_config_var("Py_GIL_DISABLED")))
HAS_WHEEL := import platform, sys; libc, version = platform.libc_ver(); sys.exit(libc != "glibc" \
	or platform.machine() != "x86_64" or tuple(map(int, version.split(".")[:2])) < (2, 34))
HAS_HEADERS := import os, sys, sysconfig; \
	sys.exit(not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")))

# pyenv's own folders are searched too, since its shims run only the active version.
ifdef PYTHON
CANDIDATES := "$(PYTHON)"
else
CANDIDATES := python3.12 python3.13 python3.14 python3 python \
	"$${PYENV_ROOT:-$$(pyenv root 2>/dev/null || echo "$$HOME/.pyenv")}"/versions/*/bin/python3
endif

.PHONY: setup test lint docs demo bench verify

setup: $(INSTALLED)

# The serial tests share the cores. Then each number of ranks starts once, for all the tests that want it.
# Ranks stop at their first failure, after which they might be out of step.
ON_RANKS := $(BIN)/pytest -x -m "parallel[match]"
# Bytecode is kept between the tests' many processes, and MPICH's waiting ranks leave the cores to the others.
test: export PYTHONDONTWRITEBYTECODE :=
test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE := 1
test: export MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT := 30
test: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "parallel[1]"
	$(BIN)/mpiexec -n 1 $(ON_RANKS) : -n 1 $(ON_RANKS) -qq
	$(BIN)/mpiexec -n 1 $(ON_RANKS) : -n 2 $(ON_RANKS) -qq

lint: setup
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports --no-cache

docs: setup
	.venv/bin/sphinx-build -q -E -W -c docs/site -d build/doctrees . build/site
	@echo "Open build/site/index.html"

demo: setup
	.venv/bin/python demos/paper_tests.py 1 --out out/demo

bench: setup
	.venv/bin/python benchmarks/run.py
	.venv/bin/python benchmarks/solvers.py
	.venv/bin/python benchmarks/box.py
	.venv/bin/python benchmarks/tensor.py
	.venv/bin/python benchmarks/acoustic_ball.py
	.venv/bin/python benchmarks/time_step.py
	.venv/bin/python benchmarks/distance_sums.py
	.venv/bin/python benchmarks/hosts.py

verify: setup
	.venv/bin/python benchmarks/verify.py
	.venv/bin/python benchmarks/focus.py
	.venv/bin/python benchmarks/delays.py
	.venv/bin/python benchmarks/region.py

# A .venv whose interpreter has gone is not installed, whatever its stamp says.
ifneq ($(shell test -x .venv/bin/python && echo present),present)
.PHONY: $(INSTALLED)
endif

$(INSTALLED): pyproject.toml constraints.txt
	@command -v $(firstword $(CC)) >/dev/null || { \
		echo "No C compiler ($(CC)) was found, and FFCx compiles forms with one." \
			"On Debian or Ubuntu: apt-get install build-essential" >&2; exit 1; }
	@rm -f $@
	@if .venv/bin/python -c '$(IS_SUITABLE)' 2>/dev/null && .venv/bin/python -m pip --version >/dev/null 2>&1 \
		&& { [ -z "$(PYTHON)" ] || [ "$$("$(PYTHON)" -VV)" = "$$(.venv/bin/python -VV)" ]; }; then exit 0; fi; \
	problem="$(if $(PYTHON),$(PYTHON) is not CPython 3.12 or newer,No CPython 3.12 or newer is on PATH or in pyenv)."; \
	for python in $(CANDIDATES); do \
		"$$python" -c '$(IS_SUITABLE)' 2>/dev/null || continue; \
		if ! "$$python" -c '$(HAS_WHEEL)'; then \
			echo "The DOLFINx wheel needs Linux x86_64 with glibc 2.34 or newer. Here, get DOLFINx 0.11 from" \
				"conda-forge, Spack or its Docker image, then run: pip install -e '.[gmsh,test]'" >&2; exit 1; \
		elif ! "$$python" -c 'import ensurepip, venv' 2>/dev/null; then \
			problem="$$python lacks venv or ensurepip (on Debian or Ubuntu: python3-venv)."; \
		elif ! "$$python" -c '$(HAS_HEADERS)'; then \
			problem="$$python lacks Python.h, which FFCx needs (on Debian or Ubuntu: python3-dev)."; \
		else \
			echo "Creating .venv with $$python"; \
			exec "$$("$$python" -c 'import sys; print(sys._base_executable)')" -m venv --clear .venv; \
		fi; \
	done; \
	echo "$$problem Install it, or name another: make setup PYTHON=/path/to/python" >&2; exit 1
	.venv/bin/python -m pip install --disable-pip-version-check -c constraints.txt -e ".[binary,docs,gmsh,test]"
	@touch $@
