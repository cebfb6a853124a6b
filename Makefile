BIN := .venv/bin
INPUTS := pyproject.toml constraints.txt environment.yml scripts/setup.sh scripts/conda_environment.sh

.PHONY: demo test test-long test-openmpi lint docs notebook accuracy calibration bench setup

demo: setup  # relaxation to the Boltzmann distribution in a polygon, on 2 ranks
	$(BIN)/mpirun -n 2 $(BIN)/fracfp run demos/polygon.toml --out results/polygon --overwrite

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

test-long: .venv/.dev  # earlier releases, more ranks and hosts, kills, the manual's code, and the slower checks
	$(BIN)/pytest -n 2 --dist worksteal -m long

test-openmpi: .venv-openmpi/.dev  # the tests that use mpirun, quick and long; it needs a conda tool
	.venv-openmpi/bin/pytest -n 2 --dist worksteal -m mpirun

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev  # the manual as a site; a broken link is an error
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

notebook: .venv/.lab  # from a cell's mask and a film to alpha
	$(BIN)/jupyter-lab demos/film.ipynb

accuracy: .venv/.dev  # about 15 minutes: the error estimates on random problems
	OMP_NUM_THREADS=1 $(BIN)/mpirun -n 2 $(BIN)/python scripts/accuracy_trial.py

calibration: .venv/.dev  # about 3 minutes: the intervals of fits on noisy curves
	OMP_NUM_THREADS=1 $(BIN)/mpirun -n 2 $(BIN)/python scripts/calibration.py

bench: .venv/.dev  # about an hour; ONLY="release heat" picks parts
	$(BIN)/python benchmarks/run.py $(ONLY)

setup: .venv/.ready

.venv/.ready: $(INPUTS)
	@sh scripts/setup.sh .venv mpich
	@touch $@

.venv/.dev: $(INPUTS)
	@sh scripts/setup.sh .venv mpich dev
	@touch $@ .venv/.ready

.venv/.lab: $(INPUTS)
	@sh scripts/setup.sh .venv mpich lab
	@touch $@ .venv/.ready

.venv-openmpi/.dev: $(INPUTS)
	@sh scripts/setup.sh .venv-openmpi openmpi test
	@touch $@
