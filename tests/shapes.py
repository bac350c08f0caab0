"""Solutions whose values are known everywhere, on straight and curved meshes."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_mesh
from helpers import COMM, box

import fracdg

TIMES = [0, 0.25, 0.5, 1]


def rising(mesh, initial, degree=1, times=TIMES):
    """u = initial + t at the nodes of the grid, if the space holds `initial`: diffusion is too slow to matter."""
    problem = fracdg.Problem(
        mesh, 0.5, initial=initial, source=1.0, diffusivity=1e-40, boundary=fracdg.Flux(0.0), space_degree=degree
    )
    return fracdg.solve(problem, fracdg.TimeGrid(times), method="direct")


def bent(dimension, degree, bend, tensor_cells=False, cells=2):
    """The unit box, moved by `bend` from points (dimension, n) to points (any dimension, n), in cells of a degree."""
    straight = box(dimension, cells, MPI.COMM_SELF, tensor_cells=tensor_cells)
    variant = {"lagrange_variant": basix.LagrangeVariant.equispaced}
    element = basix.ufl.element("Lagrange", straight.basix_cell(), degree, **variant)
    space = fem.functionspace(straight, element)
    x = np.ascontiguousarray(np.transpose(bend(space.tabulate_dof_coordinates().T[:dimension])))
    mapping = basix.ufl.element("Lagrange", straight.basix_cell(), degree, shape=x.shape[1:], **variant)
    mine = slice(None if COMM.rank == 0 else 0)
    return create_mesh(COMM, cells=space.dofmap.list[mine].astype(np.int64), x=x[mine], e=ufl.Mesh(mapping))
