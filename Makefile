PYTHON ?= python3
VENV ?= .venv
CONSTRAINTS ?= constraints.txt
# Python compiles the modules that are used, which is quicker than having pip compile them all.
unexport PYTHONDONTWRITEBYTECODE
PIP = $(VENV)/bin/pip install --quiet --no-compile --constraint $(CONSTRAINTS)

.PHONY: demo test test-oldest lint docs

demo: $(VENV)/.installed
	$(VENV)/bin/nosd demo

# Two workers share two cores, so the libraries must not start threads of their own.
test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 $(VENV)/bin/pytest --quiet --numprocesses 2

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

$(VENV)/.installed: pyproject.toml $(CONSTRAINTS)
	$(PYTHON) -m venv $(VENV)
	$(PIP) $(shell grep '^torch==' $(CONSTRAINTS))
	$(PIP) --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(PIP) --editable '.[dev]'
	touch $@
