# pcavars with OpenMM and an optimised PLUMED, from conda-forge. In this folder, run:
#     conda env create -f environment.yml && conda activate pcavars
name: pcavars
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - openmm>=8.6
  - plumed>=2.10
  - cxx-compiler  # pip compiles PLUMED's Python wrapper
  - pip
  - pip:
      - .[plumed]
