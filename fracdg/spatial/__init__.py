"""The discretisation in space, on DOLFINx and PETSc."""
