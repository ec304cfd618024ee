# Each target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all test-oldest lint docs refresh benchmarks

demo: .venv/plot.installed
	$(BIN)/xosg demo

test: .venv/dev.installed
	$(BIN)/pytest --numprocesses auto --dist worksteal -m "not slow"

test-all: .venv/dev.installed
	$(BIN)/pytest --numprocesses auto --dist worksteal

test-oldest: .venv/dev.installed
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python .venv-oldest
	$(BIN)/uv pip install --quiet --python .venv-oldest --resolution lowest-direct --editable '.[test]'
	.venv-oldest/bin/pytest --numprocesses auto --dist worksteal

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy xosg

docs: .venv/dev.installed
	$(BIN)/mkdocs build --strict --quiet

# What is generated and committed: the outputs of the manual and the notebooks, and the pictures.
refresh: .venv/dev.installed
	$(BIN)/python docs/run_pages.py
	$(BIN)/python docs/run_notebooks.py
	$(BIN)/python docs/make_figures.py

benchmarks: .venv/dev.installed
	$(BIN)/python benchmarks/fidelity.py
	$(BIN)/python benchmarks/forecasts.py
	$(BIN)/python benchmarks/forecasts.py --denoise
	$(BIN)/python benchmarks/parts.py
	$(BIN)/python benchmarks/check.py
	$(BIN)/python benchmarks/sites.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/startup.py
	$(BIN)/python benchmarks/globe.py

# uv is several times faster, but only pip reads pip's settings, such as a mirror.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[$*]' \
		|| $(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
