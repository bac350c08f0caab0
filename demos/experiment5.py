"""Beyond the paper: a point singularity, a jump, and convex domains that are no boxes. In all, f = 0."""

from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import refine
from studies import in_space, in_time, report, unit_box

import fracdg

MESHES = Path(__file__).parent.parent / "meshes"


def from_centre(x, mesh):
    return np.linalg.norm(x[: mesh.geometry.dim] - 0.5, axis=0)


def point_singularity(mesh, alpha):
    return fracdg.Problem(mesh, alpha, initial=lambda x: from_centre(x, mesh) ** (0.01 - mesh.geometry.dim / 2))


def jump(mesh, alpha):
    return fracdg.Problem(mesh, alpha, initial=lambda x: x[0] + x[1] / 2 < 0.6)


def singular_face(mesh, alpha):
    return fracdg.Problem(mesh, alpha, initial=lambda x: abs(x[0]) ** -0.49)


@cache
def polytope(dimension, cells):
    """The mesh of the file, which has about 4 cells across, refined until it has about `cells`."""
    if cells < 6:
        return fracdg.read_mesh(MESHES / {2: "pentagon.msh", 3: "polyhedron.msh"}[dimension], MPI.COMM_WORLD).mesh
    coarse = polytope(dimension, cells // 2)
    coarse.topology.create_entities(1)
    return refine(coarse)[0]


def tables(size):
    shape = {2: "Pentagon", 3: "Polyhedron"}[size.dimension]
    cases = [
        ("Point singularity", point_singularity, unit_box),
        ("Jump", jump, unit_box),
        (shape, singular_face, polytope),
    ]
    for name, problem, mesh in cases:
        for alpha in (0.3, 0.8):
            yield in_space(size, f"{name} in space", problem, alpha, ["L2"], mesh=mesh)
        yield in_time(size, f"{name} in time", problem, 0.8, ["L2"], mesh=mesh)


if __name__ == "__main__":
    report(tables, __doc__, dimensions=(2, 3))
