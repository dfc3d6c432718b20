# The tools come from .venv (make install), so they are the versions that CI runs.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: .venv/bin/ruff check --fix --force-exclude, language: system, types_or: [python, pyi, jupyter] }
      - { id: ruff-format, name: ruff format, entry: .venv/bin/ruff format --force-exclude, language: system, types_or: [python, pyi, jupyter] }
      - { id: import-contract, name: import contract, entry: .venv/bin/lint-imports, language: system, types: [python], pass_filenames: false }
