# Every target sets up what it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs

demo: .venv/installed
	$(BIN)/ptyjax demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder --durations 10

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror ptyjax/kernel/*.cc ptyjax/kernel/*.h

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict --config-file .ci/mkdocs.yml

$(BIN)/pip:
	$(PYTHON) -m venv .venv

KERNEL := hatch_build.py $(wildcard ptyjax/kernel/*.cc ptyjax/kernel/*.h)

.venv/installed: pyproject.toml $(KERNEL) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/installed-dev: pyproject.toml $(KERNEL) | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@ .venv/installed
