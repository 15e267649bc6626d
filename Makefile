# Every target sets up what it needs, given Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BENCHMARKS ?= sampling memory studies lattice bounds command_line requirements nasa calibration \
	active_learning random_bar rare_events gradients chaos multilevel first_answer process
RUN := $(VENV)/bin/python

.PHONY: demo test test-slow lint benchmark docs pictures

demo: $(VENV)/.base
	$(RUN) -m jaxuq run examples/bar/study.toml --out output/bar

test: $(VENV)/.dev
	$(RUN) -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: $(VENV)/.dev
	$(RUN) -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.dev
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy jaxuq

benchmark: $(VENV)/.benchmark
	for name in $(BENCHMARKS); do $(RUN) examples/benchmarks/$$name.py $(ARGS) || exit; done

docs: $(VENV)/.docs
	$(RUN) docs/site/build.py

# The picture of the report needs Chromium on PATH.
pictures: $(VENV)/.base
	$(RUN) docs/pictures/draw.py

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxuq needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable .
	$(RUN) -m compileall -q jaxuq
	@touch $@

$(VENV)/.dev $(VENV)/.benchmark $(VENV)/.docs: $(VENV)/.%: $(VENV)/.base
	$(RUN) -m pip install --quiet --editable ".[$*]"
	@touch $@
