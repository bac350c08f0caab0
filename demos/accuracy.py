"""Error at t = 1 against work, for u0 = x^-0.49 and alpha = 0.5: three kinds of grid, and `Adaptive`."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import create_unit_interval
from matplotlib.figure import Figure

import fracdg
from fracdg import Adaptive, TimeGrid

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
out = parser.parse_args().out

mesh = create_unit_interval(MPI.COMM_WORLD, 32)
problem = fracdg.Problem(mesh, alpha=0.5, initial=lambda x: x[0] ** -0.49)
points = np.linspace(0, 1, 1001)
reference = fracdg.solve(problem, TimeGrid.graded(1, 60, 10), time_degree=8).probe(points, [0, 1])

runs = {
    "uniform DG(0)": [(TimeGrid.uniform(1, 4**n), 0) for n in range(2, 8)],
    "graded DG(0)": [(TimeGrid.graded(1, 4**n, 2), 0) for n in range(2, 8)],
    "graded DG(2)": [(TimeGrid.graded(1, 2**n, 4), 2) for n in range(2, 9)],
    "Adaptive": [(Adaptive([1], 10.0**-n), 0) for n in range(1, 9)],
}
figure = Figure((6, 4), dpi=130, layout="constrained")
axes = figure.add_subplot(xlabel="unknowns in time", ylabel="L2 error at t = 1, relative to u0")
for name, settings in runs.items():
    solutions = [fracdg.solve(problem, grid, time_degree=degree) for grid, degree in settings]
    work = [solution.stats.time_unknowns for solution in solutions]
    errors = [np.linalg.norm(s.probe(points, 1) - reference[1]) / np.linalg.norm(reference[0]) for s in solutions]
    axes.loglog(work, errors, "o-", label=name)
    if mesh.comm.rank == 0:
        print(f"{name}: " + ", ".join(f"{error:.1e} with {count}" for count, error in zip(work, errors, strict=True)))

if mesh.comm.rank == 0:
    axes.legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "accuracy.png")
