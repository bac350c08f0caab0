"""Adaptive at orders near 2, where an oscillation that the steps damp would still be there at the requested time."""

import numpy as np
import pytest
from dolfinx import fem
from helpers import box
from pymittagleffler import mittag_leffler

import fracdg

CELLS = 64
TOL = 1e-4


@pytest.mark.parametrize("alpha", [1.95, 1.99])
def test_a_faint_fast_oscillation_is_followed_or_counted_in_the_estimate(alpha):
    """The nodal sines are the eigenvectors of linear elements, so the semi-discrete solution is known."""
    mesh = box(1, CELLS)
    initial = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
    x = initial.function_space.tabulate_dof_coordinates()[:, 0]
    for waves, amplitude in ((12, 3 * TOL), (20, 2 * TOL), (30, 5 * TOL), (40, 10 * TOL)):
        angles = np.pi * np.array([1, waves])
        eigenvalues = 6 * CELLS**2 * (1 - np.cos(angles / CELLS)) / (2 + np.cos(angles / CELLS))
        modes = np.sin(np.outer(x, angles)) * [1, amplitude]
        initial.x.array[:] = modes.sum(axis=1)
        solution = fracdg.solve(fracdg.Problem(mesh, alpha, initial=initial, form="caputo"), fracdg.Adaptive([1], TOL))
        exact = modes @ mittag_leffler(-eigenvalues, alpha, 1).real
        error = np.linalg.norm(solution.at(1).x.array - exact) / np.linalg.norm(initial.x.array)
        assert error <= solution.stats.error_estimate <= TOL
