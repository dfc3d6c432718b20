PYTHON ?= python3
BIN := .venv/bin
# Compiling every module takes minutes, and most are never imported. Those that are get compiled once, on first use.
unexport PYTHONDONTWRITEBYTECODE
PIP_FLAGS := --quiet --no-compile --constraint constraints.txt
# What installs the packages after torch. CI names uv, which is faster but does not read pip's configuration.
INSTALLER ?= pip
# A folder for each recording, so that one demo does not stand in the way of the next.
OUTPUT ?= demo$(if $(DATA),-$(basename $(lastword $(subst /, ,$(DATA)))))

.PHONY: install demo test lint pytest

install: .venv/installed

# torch goes first and alone, so that no other package's looser bound chooses a different build.
.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
ifeq ($(INSTALLER),uv)
	$(BIN)/pip install $(PIP_FLAGS) --no-deps torch uv
	$(BIN)/uv pip install --python .venv $(PIP_FLAGS) --editable ".[dev]"
else
	$(BIN)/pip install $(PIP_FLAGS) torch
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[dev]"
endif
	touch $@

# The lower bounds of pyproject.toml and what only they need, for tests/test_oldest_libraries.py.
OLDEST := accelerate~=1.15.0 huggingface_hub~=1.33.0 numpy~=2.1.0 pandas~=2.2.0 transformers~=5.17.0 httpx httpcore pytz
.venv/oldest: .venv/installed
	rm -rf $@ $@.new
	$(if $(filter uv,$(INSTALLER)),$(BIN)/uv pip install --python .venv,$(BIN)/pip install) \
		--quiet --no-compile --no-deps --target $@.new $(OLDEST)
	mv $@.new $@

# make demo [DATA=my_raw.fif] [OUTPUT=folder] [ARGS=--overwrite]
demo: install
	$(BIN)/meg-transformers demo $(if $(DATA),"$(DATA)") --output "$(OUTPUT)" $(ARGS)

# Side by side, since the linters use one core. Each runs to its end, and either one's failure fails the target.
test: install .venv/oldest
	$(MAKE) --no-print-directory --jobs 2 lint pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/mkdocs build --strict

pytest: install
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

