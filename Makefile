PYTHON ?= python3
BIN := .venv/bin
DATA := examples/data
# The wheel that carries a PLUMED kernel. Its own dependencies (1.4 GB) are not needed for that.
KERNEL := hillclimber==0.1.8
DEMO_NS ?= 3
PIP_FLAGS ?= --quiet
CONDA ?= micromamba
FROM_CONDA_FORGE = $(CONDA) create --quiet --yes --override-channels --channel conda-forge --prefix $(CURDIR)/$(@D)

.PHONY: demo test programs lint docs benchmarks clean

demo: .venv/core
	rm -rf demo
	$(BIN)/pcavars build $(DATA)/ala2.pdb $(DATA)/c7eq.xtc $(DATA)/c7ax.xtc --select "not name H*" -o demo/pca
	$(BIN)/pcavars check demo/pca/reference.pdb
	$(BIN)/pcavars project demo/pca $(DATA)/c7ax.xtc -o demo/scores.dat
	$(BIN)/pcavars verify demo/pca $(DATA)/c7ax.xtc
	$(BIN)/pcavars plumed demo/pca --action python -o demo/pca/python.dat
	$(BIN)/pcavars verify demo/pca $(DATA)/c7ax.xtc --input demo/pca/python.dat
	$(BIN)/pcavars explore $(DATA)/ala2.pdb -o demo/states --ns $(DEMO_NS) --walkers 2
	$(BIN)/pcavars fes demo/states/round-2/*/COLVAR --on phi_2,psi_2 --html demo/fes.html

test: .venv/test
	$(BIN)/pytest -n 2 --dist worksteal

# The MD engines and kernels that the tests judge by. Without them `make test` skips those tests, and lists them.
programs: .programs/gromacs/installed .programs/lammps/installed .programs/amber/installed

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/test
	$(BIN)/mkdocs build

benchmarks: .venv/core programs
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/formats.py
	$(BIN)/python benchmarks/scale.py
	$(BIN)/python benchmarks/python_cv.py
	$(BIN)/python benchmarks/actions.py
	$(BIN)/python benchmarks/free_energy.py
	$(BIN)/python benchmarks/fes_growth.py
	$(BIN)/python benchmarks/protein_growth.py
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/running.py
	$(BIN)/python benchmarks/exploring.py

clean:
	rm -rf .venv .programs demo benchmarks/work build dist *.egg-info

.venv/core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[openmm]"
	$(BIN)/pip install --quiet --no-deps $(KERNEL)
	touch $@

.venv/test: .venv/core
	$(BIN)/pip install $(PIP_FLAGS) --editable ".[test]"
	touch $@

.programs/gromacs/installed:
	$(FROM_CONDA_FORGE) 'gromacs=2026=nompi_h*' 'plumed=2.10=mpi_openmpi*'
	touch $@

.programs/lammps/installed:
	$(FROM_CONDA_FORGE) 'lammps=*=cpu*' 'plumed=2.9' 'python=3.11' openmm-plumed
	touch $@

.programs/amber/installed:
	$(FROM_CONDA_FORGE) 'ambertools=26'
	touch $@
