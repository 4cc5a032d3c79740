PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: install demo test lint docs lock

install: .venv/.installed

demo: install
	$(BIN)/snakemake --cores all
	@echo "Open results/report.html, or run: $(BIN)/smartem view ."

test: .venv/.dev-installed
	$(BIN)/pytest --numprocesses 2 --dist loadgroup

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check Snakefile workflow/Snakefile workflow/rules examples/*/Snakefile
	$(BIN)/mypy
	$(BIN)/mypy workflow/scripts --disable-error-code name-defined --follow-imports silent
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m smartem_lib.config.write > config/README.md
	$(BIN)/snakemake --rulegraph | tred | dot -Tsvg > docs/rules.svg

# The lock is complete, and --no-deps keeps out FEABAS's desktop OpenCV, which needs libGL.
.venv/.installed: requirements/run.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --no-deps --requirement requirements/run.txt
	$(PIP) --no-deps --editable .
	$(BIN)/python -m compileall -q smartem_lib
	touch $@

# PyTorch brings its own platform's dependencies. A build that is already installed is kept.
.venv/.dev-installed: .venv/.installed requirements/dev.txt
	$(PIP) --no-deps --requirement requirements/dev.txt
	$(PIP) --no-warn-conflicts $(TORCH)
	touch $@

COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
	--no-emit-package opencv-python pyproject.toml

lock:
	$(COMPILE) --output-file requirements/run.txt
	$(COMPILE) --all-extras --constraint requirements/run.txt \
		| grep -Ev '^(torch|triton|nvidia-|cuda-)' | grep -Fvxf requirements/run.txt > requirements/dev.txt
