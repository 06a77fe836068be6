PYTHON ?= python3
BIN = .venv-$(1)/bin

# The environments are installed without bytecode, and without it each start of Python takes seconds.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-newest test-pandas2 test-slow lint docs notebooks bench gpu launches

demo: .venv-demo/.ready
	$(call BIN,demo)/python examples/nile.py
	$(call BIN,demo)/python -m jrobkal

test: .venv-test/.ready
	$(call BIN,test)/python -m pytest -n 2 --dist loadfile -q -m "not slow" --compile-less

# The core of the tests on the newest Python and JAX. Python comes from conda-forge, by way of
# micromamba, unless NEWEST_PYTHON names one.
NEWEST_PYTHON ?= .venv-python/bin/python
test-newest: .venv-newest/.ready
	$(call BIN,newest)/python -m pytest -n 2 --dist loadfile -q -m "core and not slow" --compile-less

.venv-python/bin/python:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-python" --channel conda-forge python

.venv-python3.11/bin/python:
	micromamba create --yes --quiet --prefix "$(CURDIR)/.venv-python3.11" --channel conda-forge python=3.11

.venv-newest/.ready: pyproject.toml $(filter .venv-python/%,$(NEWEST_PYTHON))
	$(NEWEST_PYTHON) -m venv .venv-newest
	$(call BIN,newest)/python -m pip install --quiet --no-compile --upgrade --editable ".[test]"
	$(call BIN,newest)/python -m pip install --quiet --no-compile --upgrade --no-warn-conflicts jax jaxlib
	touch $@

# pandas 2 reads dates and durations otherwise than pandas 3 does.
test-pandas2: .venv-test/.ready
	$(call BIN,test)/python -m pip install --quiet --no-compile --no-deps --upgrade --target .venv-pandas2 "pandas<3" pytz tzdata
	PYTHONPATH=.venv-pandas2 $(call BIN,test)/python -m pytest -n 2 -q --compile-less tests/data tests/models/test_time.py

test-slow: .venv-test/.ready
	$(call BIN,test)/python -m pytest -n 2 --dist loadfile -q -m "slow and not optimized" --compile-less
	$(call BIN,test)/python -m pytest -n 2 -q -m "slow and optimized"

lint: .venv-lint/.ready
	$(call BIN,lint)/ruff check .
	$(call BIN,lint)/ruff format --check .
	$(call BIN,lint)/mypy

# The manual, with the API reference from the docstrings, in site/.
docs: .venv-docs/.ready
	PATH="$(CURDIR)/$(call BIN,docs):$$PATH" mkdocs build --strict

# Runs each notebook. With SAVE=--inplace the new outputs are stored.
notebooks: .venv-notebooks/.ready
	PATH="$(CURDIR)/$(call BIN,notebooks):$$PATH" jupyter-execute --timeout 1200 $(SAVE) notebooks/*.ipynb

bench: .venv-bench/.ready
	$(call BIN,bench)/python -m benchmarks $(CASES)

# Checks and times the library on whatever accelerator JAX finds. It installs nothing, so PYTHON
# must have JAX and the other dependencies. Without an accelerator, or with SMALL=1, the work is small.
gpu:
	$(PYTHON) -m benchmarks.gpu $(if $(SMALL),--small)

# Counts the kernels that an H100 would launch. That needs XLA's compiler for it, but no card.
launches: .venv-launches/.ready
	$(call BIN,launches)/python -m benchmarks.launches

# Each target has an environment of its own, with the extra of the same name.
.PRECIOUS: .venv-%/.ready
.venv-%/.ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	$(call BIN,$*)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
