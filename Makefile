export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
EXPERIMENTS := experiment1 experiment2 experiment3 experiment4
RESULTS ?= results

.PHONY: install demo docs test test-long stress test-container test-paraview lint bench $(EXPERIMENTS)

install: .venv/installed

.venv/installed: pyproject.toml .ci/make-venv
	bash .ci/make-venv
	touch $@

# Two experiments at a time, the longest first.
demo: install
	@mkdir -p $(RESULTS)
	@OMP_NUM_THREADS=1 $(MAKE) --no-print-directory --jobs=2 experiment4 experiment2 experiment1 experiment3
	@cat $(EXPERIMENTS:%=$(RESULTS)/%.txt)
	@$(BIN)/python demos/summary.py $(RESULTS)

$(EXPERIMENTS):
	$(BIN)/python demos/$@.py --out $(RESULTS) > $(RESULTS)/$@.txt

# The tutorials run as part of the build, which fails on any warning and on any number that a page shows wrongly.
docs: install
	rm -rf build/site docs/api
	OMP_NUM_THREADS=1 $(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/site
	@echo "The manual is in build/site/index.html"

# Tests that start processes of their own need both cores, so they come after the others.
test: install
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -m "not launches and not long" --numprocesses=2
	$(BIN)/python -m pytest -m "launches and not long"

test-long: install
	$(BIN)/python -m pytest -m long

stress: install
	$(BIN)/python tests/stress.py $(STRESS)

test-container:
	bash docker/test

test-paraview: install
	$(BIN)/python tests/check_paraview.py
	bash .ci/in-debian bash .ci/paraview

lint: install
	$(BIN)/python -m ruff check .
	$(BIN)/python -m ruff format --check .
	$(BIN)/python -m mypy
	$(BIN)/python -c 'from importlinter.cli import lint_imports_command as run; run()' --no-cache --no-logo

bench: install
	$(BIN)/python -m pip install --quiet pycaputo lmfit adepy
	$(BIN)/python benchmarks/ratios.py
	$(BIN)/python benchmarks/stepping.py
	$(BIN)/python benchmarks/sources.py
	$(BIN)/python benchmarks/fits.py
	$(BIN)/python benchmarks/cost_by_steps.py $(RESULTS)/cost-by-steps.png
	$(BIN)/python benchmarks/messages.py
