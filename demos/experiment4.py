"""Experiment 4: graded grids for u0 = x^-0.49, for f = x^-0.49 t^-0.49, and for f = x^-0.49 |1/2 - t|^-0.49.

The meshes, the references and the third case are those that give the paper's numbers; see docs/experiments.md.
"""

import numpy as np
from studies import on_graded_grids, report, unit_box

import fracdg


def rough(x):
    return x[0] ** -0.49


def graded(steps, grading):
    return fracdg.TimeGrid.graded(1.0, steps, grading)


def graded_then_uniform(steps, grading):
    first_half = fracdg.TimeGrid.graded(0.5, steps // 2, grading).points
    return fracdg.TimeGrid(np.append(first_half, np.linspace(0.5, 1, steps // 2 + 1)[1:]))


def tables(size):
    cells = min(32, size.cells_in_time) // (2 if size.dimension == 3 else 1)
    mesh = unit_box(size.dimension, cells)
    for alpha, gradings in {0.3: (2, 5, 9), 0.9: (1.5, 2.5, 4)}.items():
        problem = fracdg.Problem(mesh, alpha, initial=rough)
        for grading in gradings:
            yield on_graded_grids(size, 7, problem, graded, grading, 256, 8192)
    for alpha in (0.2, 0.4, 0.8):
        problem = fracdg.Problem(mesh, alpha, source=fracdg.Separable(rough, lambda t: t**-0.49))
        for grading in (1.5, 2.5):
            yield on_graded_grids(size, 8, problem, graded, grading, 256, 8192)
    source = fracdg.Separable(rough, lambda t: abs(0.5 - t) ** -0.49)
    for alpha, last in {0.1: 2048, 0.2: 4096}.items():
        problem = fracdg.Problem(unit_box(size.dimension, cells // 2), alpha, source=source)
        for grading in (1.5, 2.5, 5, 10):
            yield on_graded_grids(size, 9, problem, graded_then_uniform, grading, last, 16384)


if __name__ == "__main__":
    report(tables, __doc__)
