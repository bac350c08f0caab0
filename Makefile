export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin

.PHONY: install demo test test-container lint bench

install: .venv/installed

.venv/installed: pyproject.toml .ci/make-venv
	bash .ci/make-venv
	touch $@

demo: install
	for number in 1 2 3 4; do $(BIN)/python demos/experiment$$number.py || exit; done

test: install
	$(BIN)/python -m pytest

test-container:
	bash docker/test

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy

bench: install
	$(BIN)/python benchmarks/poisson_ratio.py
