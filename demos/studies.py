"""What the experiments share: sizes, studies in space and in time, and the report.

published.csv holds the errors printed by Li, Luo and Xie. They are shown beside the results, and never used in them.
"""

import argparse
import csv
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from mpi4py import MPI

from dolfinx.mesh import create_unit_cube, create_unit_interval, create_unit_square

import fracdg

COMM = MPI.COMM_WORLD
NAMES = {"L2": "E1", "Linf": "E2", "energy": "E3"}


@dataclass(frozen=True)
class Size:
    """Resolutions: cells along an edge, and time steps."""

    dimension: int
    cells: int
    """Of the reference in a study in space."""
    steps: int
    """Of the reference in a study in time, and of all runs in a study in space."""
    levels: int
    """The rows of a table."""
    cells_in_time: int
    """Of all runs in a study in time."""
    is_papers: bool = False


SIZES = {
    "small": [Size(1, 256, 2048, 3, 64), Size(2, 32, 512, 2, 16), Size(3, 24, 512, 2, 8)],
    "default": [Size(1, 1024, 32768, 4, 1024, is_papers=True), Size(2, 256, 32768, 4, 256), Size(3, 48, 32768, 3, 32)],
    "large": [Size(1, 8192, 262144, 6, 8192), Size(2, 1024, 32768, 5, 768), Size(3, 96, 32768, 4, 64)],
}


@cache
def unit_box(dimension, cells):
    return [create_unit_interval, create_unit_square, create_unit_cube][dimension - 1](COMM, *[cells] * dimension)


def doubling(last, count):
    return [last >> shift for shift in reversed(range(count))]


def in_space(size, table, problem, alpha, norms, papers_last=None, mesh=unit_box):
    """Refine the mesh on a fixed grid. The last row has `papers_last` cells at the paper's size."""
    last = papers_last if size.is_papers and papers_last else size.cells // 4
    grid = fracdg.TimeGrid.uniform(1.0, size.steps)

    def solve(cells):
        return fracdg.solve(problem(mesh(size.dimension, cells), alpha), grid)

    return _study(size, table, alpha, 1, "cells", doubling(last, size.levels), solve, solve(size.cells), norms)


def in_time(size, table, problem, alpha, norms, papers_last=None, mesh=unit_box):
    """Refine the uniform grid on a fixed mesh."""
    last = papers_last if size.is_papers and papers_last else size.steps // 16
    posed = problem(mesh(size.dimension, size.cells_in_time), alpha)

    def solve(steps):
        return fracdg.solve(posed, fracdg.TimeGrid.uniform(1.0, steps))

    return _study(size, table, alpha, 1, "steps", doubling(last, size.levels), solve, solve(size.steps), norms)


def on_graded_grids(size, table, posed, grid, grading, last, reference_steps):
    """Refine a graded grid on a fixed mesh."""
    shrink = max(1, 32768 // size.steps // 4)

    def solve(steps):
        return fracdg.solve(posed, grid(steps, grading))

    steps, reference = doubling(max(last // shrink, 64), size.levels), solve(max(reference_steps // shrink, 1024))
    return _study(size, table, posed.alpha, grading, "steps", steps, solve, reference, ["Linf"])


def _study(size, table, alpha, grading, label, resolutions, solve, reference, norms):
    rows = [[fracdg.error(solution, reference, norm) for norm in norms] for solution in map(solve, resolutions)]
    errors = {NAMES[norm]: column for norm, column in zip(norms, zip(*rows, strict=True), strict=True)}
    title = f"Table {table}" if isinstance(table, int) else table
    title += f", alpha = {alpha:g}" + (f", grading {grading:g}" if grading != 1 else "")
    published = _published(table, alpha, grading) if size.is_papers else None
    return fracdg.Convergence(resolutions, errors, label=label, title=title, published=published)


def _published(table, alpha, grading):
    columns = {}
    with Path(__file__).with_name("published.csv").open() as file:
        for row in csv.DictReader(file):
            if (int(row["table"]), float(row["alpha"]), float(row["grading"])) == (table, alpha, grading):
                columns.setdefault(NAMES[row["norm"]], []).append(float(row["error"]))
    return columns


def report(tables, description, dimensions=(1, 2, 3)):
    """Print the studies that `tables(size)` yields, and save a CSV file and a plot of each."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--dimension", type=int, choices=dimensions, default=dimensions[0])
    parser.add_argument("--size", choices=SIZES, default="default", help="in 1D, the default is the paper's")
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for tables and plots")
    options = parser.parse_args()
    if COMM.rank == 0:
        print(f"\n{description.splitlines()[0]}", flush=True)
    for study in tables(SIZES[options.size][options.dimension - 1]):
        if COMM.rank == 0:
            print(f"\n{study}", flush=True)
        name = "-".join([f"{options.dimension}d", *re.findall(r"[\w.]+", study.title.lower())])
        study.write(options.out / f"{name}.csv")
        study.plot(options.out / f"{name}.png")
