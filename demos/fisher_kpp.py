"""A Fisher-KPP front, D^alpha u - div(0.001 grad u) = u (1 - u), that invades a closed square from a corner."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_square

import fracdg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=96)
parser.add_argument("--steps", type=int, default=60)
parser.add_argument("--out", type=Path, default=Path("results"))
options = parser.parse_args()

mesh = create_unit_square(MPI.COMM_WORLD, options.cells, options.cells)
problem = fracdg.Problem(
    mesh,
    alpha=0.8,
    form="caputo",
    initial=lambda x: np.exp(-100 * (x[0] ** 2 + x[1] ** 2)),
    diffusivity=1e-3,
    boundary=fracdg.Flux(0.0),
    reaction=lambda u: u * (1 - u),
)
times = [4.0, 8.0, 12.0]
solution = fracdg.solve(problem, fracdg.TimeGrid.graded(12.0, options.steps, 1.5), time_degree=1, save=times)
solution.plot(options.out / "fisher-kpp.png", times=times)

distances = np.linspace(0, 1, 401)
profiles = solution.probe(np.column_stack([distances, 0 * distances]))
if mesh.comm.rank == 0:
    for t, profile in zip(times, profiles, strict=True):
        print(f"t = {t:g}: the front is at x = {distances[np.argmax(profile < 0.5)]:.3f}")
