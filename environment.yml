# The FEniCS project's own build of DOLFINx, with all that it needs. pip adds fracfp to it.
name: fracfp
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - h5py
  - libblas=*=*openblas
  - c-compiler
  - pip
