PYTHON ?= python3
BIN := .venv/bin
TORCH := torch==2.13.0
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# Unlike pip, this uses every core. Some packages ship files that are not meant to compile.
COMPILE_ALL := $(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib smartem_lib || true

.PHONY: install demo test lint docs lock triangle

install: .venv/.installed

demo: install
	$(BIN)/snakemake --cores all
	@echo "Open results/report.html, or run: $(BIN)/smartem view ."

# Many tests wait for a process or a clock, so three keep two cores busy.
test: .venv/.dev-installed
	$(BIN)/pytest --numprocesses 3 --dist loadgroup

lint: .venv/.dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/snakefmt --check Snakefile workflow/Snakefile workflow/rules examples/*/Snakefile
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: install
	$(BIN)/python -m smartem_lib.config.write > config/README.md
	$(BIN)/snakemake --rulegraph | tred | dot -Tsvg > docs/rules.svg

# The lock is complete, and --no-deps keeps out FEABAS's desktop OpenCV, which needs libGL.
.venv/.installed: requirements/run.txt pyproject.toml
	$(PYTHON) -m venv .venv
	$(PIP) --no-deps --requirement requirements/run.txt
	$(PIP) --no-deps --editable .
	$(BIN)/python -c 'import triangle' 2> /dev/null || $(MAKE) triangle
	$(COMPILE_ALL)
	touch $@

# FEABAS needs it, and Linux on ARM has no wheel. The last source on PyPI needs a newer Cython.
triangle:
	$(PIP) cython setuptools wheel
	$(BIN)/pip download --quiet --no-deps --no-build-isolation --dest .venv triangle==20200424
	tar --extract --file .venv/triangle-20200424.tar.gz --directory .venv
	$(BIN)/cython -3 .venv/triangle-20200424/triangle/core.pyx
	$(PIP) --no-deps --no-build-isolation .venv/triangle-20200424

# PyTorch brings its own platform's dependencies. A build that is already installed is kept.
.venv/.dev-installed: .venv/.installed requirements/dev.txt
	$(PIP) --no-deps --requirement requirements/dev.txt
	$(PIP) --no-warn-conflicts $(TORCH)
	$(COMPILE_ALL)
	touch $@

COMPILE := uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate \
	--no-emit-package opencv-python pyproject.toml

lock:
	$(COMPILE) --output-file requirements/run.txt
	sed -i.old -E "s/^(triangle==[0-9]+) ; (.* or .*)/\1 ; (\2) and platform_machine != 'aarch64'/" requirements/run.txt
	rm requirements/run.txt.old
	$(COMPILE) --all-extras --constraint requirements/run.txt \
		| grep -Ev '^(torch|triangle|triton|nvidia-|cuda-)' | grep -Fvxf requirements/run.txt > requirements/dev.txt
	# Only its reader is tested, and its packages for S3 clash with the lock.
	printf "%s\n" deprecated==1.3.1 ome-zarr==0.18.0 >> requirements/dev.txt
