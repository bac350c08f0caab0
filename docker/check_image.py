"""What the image promises beyond the test suite. Run it inside, under mpirun."""

import os
from pathlib import Path

from mpi4py import MPI

import dolfinx
import h5py
import numpy as np

assert os.getuid() != 0, "the default user is root"
assert MPI.COMM_WORLD.size > 1, "mpirun and mpi4py belong to different MPIs"
assert not Path("/run/secrets/certificates").exists(), "the build's certificates stayed in the image"
assert all(os.access(path, os.W_OK) for path in Path.home().rglob("*")), "the build left files in the home"

for name in ("numpy", "scipy", "mpi4py", "petsc4py", "dolfinx", "basix", "ffcx", "ufl"):
    path = __import__(name).__file__
    assert path.startswith("/usr/"), f"pip replaced the base's {name} with {path}"

# The serial HDF5 of h5py's wheel and the parallel one of DOLFINx share this process.
mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
with dolfinx.io.XDMFFile(mesh.comm, "square.xdmf", "w") as file:
    file.write_mesh(mesh)
mesh.comm.barrier()
with h5py.File("square.h5") as file:
    assert np.shape(file["Mesh/mesh/geometry"]) == (25, 2)
