"""Experiment 2: u0 = 0 and f = x^-0.49 t^0.01, which has half a derivative in time.

The paper heads Tables 3 and 4 with E2, but its numbers are those of E1. Both are shown.
"""

from studies import in_space, in_time, report

import fracdg

NORMS = ["L2", "Linf"]


def problem(mesh, alpha):
    return fracdg.Problem(mesh, alpha, source=fracdg.Separable(lambda x: x[0] ** -0.49, lambda t: t**0.01))


def tables(size):
    for alpha in (0.3, 0.5, 0.9):
        yield in_space(size, 3, problem, alpha, NORMS, papers_last=128)
    for alpha in (0.1, 0.4, 0.7):
        yield in_time(size, 4, problem, alpha, NORMS, papers_last=2048)


if __name__ == "__main__":
    report(tables, __doc__)
