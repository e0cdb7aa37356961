# Python 3.11 to 3.13.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed
ORACLES := .venv/oracles
MKDOCS := .venv/mkdocs
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadfile

.PHONY: demo test test-slow lint docs install

demo: $(INSTALLED)
	$(BIN)/qct simulate head case=clinical size=256 views=45 beside=fbp method.uncertainty=true

test: $(INSTALLED)
	$(BIN)/python -m compileall -q qct_torch baselines
	$(PYTEST) -m "not slow"

# Notebooks, the manual's commands, training, several processes, the releases' files, measured scans and outside oracles.
test-slow: $(ORACLES)
	$(PYTEST) -m slow

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(MKDOCS)
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; (3, 11) <= sys.version_info < (3, 14) or \
		sys.exit("qct-torch needs Python 3.11 to 3.13: try make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet torch==2.13.0
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

$(MKDOCS): $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[docs]'
	touch $@

# deepinv comes without torchvision, which its physics does not call and which must match torch.
$(ORACLES): $(INSTALLED)
	$(BIN)/pip install --quiet --constraint constraints.txt itk-rtk svmbir einops natsort 'ngff-zarr[validate]'
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps deepinv
	touch $@
