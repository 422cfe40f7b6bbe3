PYTHON ?= $(if $(filter Windows_NT,$(OS)),python,python3)
DATA ?= data
SCRIPTS := $(if $(filter Windows_NT,$(OS)),Scripts,bin)
BIN := .venv/$(SCRIPTS)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install paper test lint pytest check-slow check-guides check-oldest check-platform check-slurm docs gallery bench reference

install: .venv/.base

# ARGS is passed to `mfm-sim run`: make paper ARGS="replications=10"
paper: .venv/.base
	$(BIN)/mfm-sim run experiment=paper $(ARGS)
	@$(BIN)/mfm-sim run experiment=fama_french data.optional=true

test: .venv/.dev
	@$(MAKE) --no-print-directory -j2 lint pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

pytest: .venv/.dev
	$(BIN)/pytest -q -n auto --dist worksteal

# Tests that wait for subprocesses: Dask, killed workers, full disks and platforms without fork.
check-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --dist worksteal -m slow

check-guides: .venv/.dev
	$(BIN)/pytest -q -m guides

# RUNNER is the Python interpreter to test, such as a Windows build under Wine: see CONTRIBUTING.md.
check-platform: $(if $(RUNNER),,.venv/.dev)
	$(or $(RUNNER),$(BIN)/python) -m pytest -q -m "not guides and not slurm" tests/platforms

# Requires a Slurm cluster with a working sbatch, whose nodes share the temporary directory.
check-slurm: .venv/.dev
	$(INSTALL) dask-jobqueue
	$(BIN)/pytest -q -m slurm tests/platforms

# Runs a study and two fits with each dependency at the lowest version that pyproject.toml allows.
# NumPy before 2.2 runs out of memory on long_labels.csv (its issue 27710).
check-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^]/s/.*"\(.*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-oldest/lowest.txt
	.venv-oldest/$(SCRIPTS)/python -m pip install --quiet --disable-pip-version-check -c .venv-oldest/lowest.txt .
	.venv-oldest/$(SCRIPTS)/mfm-sim run experiment=leaderboard grid=null replications=4 n_jobs=2 out=.venv-oldest/study
	.venv-oldest/$(SCRIPTS)/mfm-sim fit tests/fixtures/r_results/t3_shifted_data.csv --standardize --out .venv-oldest/fit
	.venv-oldest/$(SCRIPTS)/mfm-sim fit tests/fixtures/long_labels.csv --out .venv-oldest/labels

# Fails on a broken link.
docs: .venv/.docs
	rm -rf build/pages && mkdir -p build/pages
	tar -c --exclude='results.sqlite*' --exclude=replications.csv README.md CHANGELOG.md CONTRIBUTING.md docs conf experiments results/reference | tar -x -C build/pages
	$(BIN)/mkdocs build

# Requires pdflatex, pdftoppm and chromium.
gallery: .venv/.dev
	$(BIN)/python -m tools.gallery

bench: .venv/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# DATA is the directory of the real panels, which experiments/real_panels.yaml lists.
reference: .venv/.base
	$(INSTALL) -e '.[formats]'
	$(BIN)/mfm-sim run experiment=paper out=results/reference/paper
	$(BIN)/mfm-sim run experiment=cen_lam out=results/reference/cen_lam
	$(BIN)/mfm-sim run experiment=sequential_test out=results/reference/sequential_test
	$(BIN)/mfm-sim run experiment=false_factors out=results/reference/false_factors
	$(BIN)/mfm-sim run experiment=monitoring out=results/reference/monitoring
	$(BIN)/mfm-sim run experiment=false_alarms out=results/reference/false_alarms
	$(BIN)/mfm-sim run experiment=tensor_benchmark out=results/reference/tensor_benchmark
	$(BIN)/mfm-sim run experiment=huber out=results/reference/huber
	cd experiments && ../$(BIN)/mfm-sim run experiment=leaderboard out=../results/reference/benchmark
	$(BIN)/mfm-sim run experiment=real_panels data.folder=$(DATA) out=results/reference/real_panels
	$(BIN)/mfm-sim run experiment=coverage out=results/reference/coverage
	$(BIN)/mfm-sim run experiment=early_stopping out=results/reference/early_stopping
	$(BIN)/mfm-sim run experiment=rates out=results/reference/rates
	$(BIN)/mfm-sim run experiment=fama_french out=results/reference/fama_french $(ARGS)

.venv/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mfm-sim needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -e .
	@$(BIN)/python -m compileall -q src
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -e '.[dev]'
	@$(BIN)/python -m compileall -q src
	@touch $@ .venv/.base

.venv/.bench: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -e '.[bench]'
	@touch $@ .venv/.base

.venv/.docs: pyproject.toml constraints.txt | .venv/pyvenv.cfg
	$(INSTALL) -e '.[docs]'
	@touch $@ .venv/.base
