PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint docs

demo: $(VENV)/.viewer-installed
	$(BIN)/mri-kfcs demo

test: $(VENV)/.dev-installed
	$(BIN)/pytest -n auto

test-lowest:
	PYTHON=$(PYTHON) .ci/lowest -n auto

lint: $(VENV)/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# A broken link, anchor or docstring is a warning, and so fails. Pages that did not change may link
# to one that did, so all are read again.
docs: $(VENV)/.docs-installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . build/docs

$(VENV)/.%-installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
