"""Experiment 1: u0 = 0 and f = x^-0.49 t^-0.49, which is barely square integrable."""

from studies import in_space, in_time, report

import fracdg

NORMS = ["L2", "Linf", "energy"]


def problem(mesh, alpha):
    return fracdg.Problem(mesh, alpha, source=fracdg.Separable(lambda x: x[0] ** -0.49, lambda t: t**-0.49))


def tables(size):
    yield in_space(size, 1, problem, 0.2, NORMS, papers_last=128)
    yield in_space(size, 1, problem, 0.8, NORMS, papers_last=32)
    for alpha in (0.3, 0.7):
        yield in_time(size, 2, problem, alpha, NORMS, papers_last=4096)


if __name__ == "__main__":
    report(tables, __doc__)
