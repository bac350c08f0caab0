"""The standard problem, and the steady Poisson solve that serves as the unit of cost."""

import resource
import time

from mpi4py import MPI
from petsc4py import PETSc

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square, exterior_facet_indices

import fracdg

COMM = MPI.COMM_WORLD
ALPHA = 0.7


def rough(x):
    return x[0] ** -0.49


def unit_box(dimension, cells):
    return [create_unit_interval, create_unit_square, create_unit_cube][dimension - 1](COMM, *[cells] * dimension)


def timed(action, *arguments, **keywords):
    """Seconds, and the result."""
    COMM.barrier()
    started = time.perf_counter()
    result = action(*arguments, **keywords)
    return COMM.allreduce(time.perf_counter() - started, MPI.MAX), result


def peak_gigabytes():
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6


def fractional_run(mesh, grid, **options):
    """From `Problem` to the final `Function`."""
    solution = fracdg.solve(fracdg.Problem(mesh, ALPHA, initial=rough), grid, **options)
    return solution, solution.at(1.0)


def boundary_condition(space):
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    dofs = fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))
    return fem.dirichletbc(0.0, dofs, space)


def poisson(mesh):
    """Assembly, and CG with GAMG to 1e-10."""
    space = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    condition = boundary_condition(space)
    matrix = petsc.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=[condition])
    matrix.assemble()
    right = petsc.assemble_vector(fem.form(v * ufl.dx))
    right.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    condition.set(right.array_w)
    ksp = PETSc.KSP().create(mesh.comm)
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-10)
    solution = fem.Function(space)
    ksp.solve(right, solution.x.petsc_vec)
    assert ksp.getConvergedReason() > 0
    for owned in (ksp, matrix, right):
        owned.destroy()
    return solution
