PYTHON ?= python3
BIN := .venv/bin
# Compiling every module takes minutes, and most are never imported. Those that are get compiled once, on first use.
unexport PYTHONDONTWRITEBYTECODE
PIP_FLAGS := --quiet --no-compile --constraint constraints.txt
# A folder for each recording, so that one demo does not stand in the way of the next.
OUTPUT ?= demo$(if $(DATA),-$(basename $(lastword $(subst /, ,$(DATA)))))

.PHONY: install demo test

install: .venv/installed

# torch goes first and alone, so that no other package's looser bound chooses a different build.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(PIP_FLAGS) torch
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[dev]"
	touch $@

# make demo [DATA=my_raw.fif] [OUTPUT=folder] [ARGS=--overwrite]
demo: install
	$(BIN)/meg-transformers demo $(if $(DATA),"$(DATA)") --output "$(OUTPUT)" $(ARGS)

test: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

