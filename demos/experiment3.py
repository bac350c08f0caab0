"""Experiment 3: u0 = x^-0.49, which is barely square integrable, and f = 0."""

from studies import in_space, in_time, report

import fracdg


def problem(mesh, alpha):
    return fracdg.Problem(mesh, alpha, initial=lambda x: x[0] ** -0.49)


def tables(size):
    for alpha in (0.3, 0.6, 0.9):
        yield in_time(size, 5, problem, alpha, ["L2"], papers_last=1024)
    for alpha in (0.2, 0.5, 0.8):
        yield in_space(size, 6, problem, alpha, ["L2"], papers_last=32)


if __name__ == "__main__":
    report(tables, __doc__)
