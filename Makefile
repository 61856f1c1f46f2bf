PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
# Python compiles the modules that are used, which is quicker than having pip compile them all.
unexport PYTHONDONTWRITEBYTECODE
PIP = $(VENV)/bin/pip install --quiet --no-compile --constraint $(CONSTRAINTS)

.PHONY: demo test test-oldest lint docs kernels

demo: $(VENV)/.installed
	$(VENV)/bin/nosd demo

# Two workers share two cores, so the libraries must not start threads of their own.
test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(VENV)/bin/pytest --quiet \
		--numprocesses 2 --dist worksteal

# The same tests, on the lowest version of each library that pyproject.toml accepts.
test-oldest:
	mkdir -p build
	grep -oE '[A-Za-z][A-Za-z0-9_-]*>=[0-9.]+' pyproject.toml | grep -v setuptools \
		| sed 's/>=/==/' > build/oldest.txt
	$(MAKE) test VENV=build/oldest CONSTRAINTS=build/oldest.txt

lint: $(VENV)/.installed-dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

# The site opens from site/index.html, with no network. Its search needs `mkdocs serve`.
docs: $(VENV)/.installed-dev
	$(VENV)/bin/mkdocs build --strict

# The tests would compile these as they need them. If this fails, they still do.
kernels: $(VENV)/.installed-numerics
	-OMP_NUM_THREADS=1 $(VENV)/bin/python -m tests.compile_kernels

$(VENV)/.installed-numerics: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(shell grep '^torch==' $(CONSTRAINTS)) numba scipy
	touch $@

$(VENV)/.installed: $(VENV)/.installed-numerics
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed-numerics
	$(PIP) --editable '.[dev]'
	touch $@ $(VENV)/.installed
