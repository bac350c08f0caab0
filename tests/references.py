"""References that share no code with fracdg: dense P1 elements on (0, 1), and formulas in high precision."""

import mpmath
import numpy as np
from pymittagleffler import mittag_leffler
from scipy.linalg import eigh


def matrices(cells):
    """Mass and stiffness on the interior nodes."""
    same, beside = np.eye(cells - 1), np.eye(cells - 1, k=1) + np.eye(cells - 1, k=-1)
    return (4 * same + beside) / (6 * cells), (2 * same - beside) * cells


def nodes(cells):
    return np.arange(1, cells)[:, None] / cells


def hat_loads(second_antiderivative, cells):
    return np.diff(second_antiderivative(np.linspace(0, 1, cells + 1)), 2) * cells


def power_loads(cells, power=-0.49, centre=0.0):
    """Of |x - centre|^power."""
    return hat_loads(lambda x: np.abs(x - centre) ** (power + 2) / ((power + 1) * (power + 2)), cells)


def weight(alpha, points, n, j):
    with mpmath.workdps(260):
        a, t = mpmath.mpf(alpha), [mpmath.mpf(float(points[k])) for k in (n + 1, j, j + 1)]
        return float(((t[0] - t[1]) ** a - (t[0] - t[2]) ** a) / mpmath.gamma(1 + a))


def weights(alpha, points):
    steps = range(len(points) - 1)
    return np.array([[weight(alpha, points, n, j) if j <= n else 0 for j in steps] for n in steps])


def plain_loop(alpha, cells, points, supplied):
    """The scheme as the paper has it. `supplied(t)` is the load of u0 plus that of the integral of f up to t."""
    (mass, stiffness), a = matrices(cells), weights(alpha, points)
    values = np.zeros((len(a), cells - 1))
    for n, t in enumerate(points[1:]):
        values[n] = np.linalg.solve(mass + a[n, n] * stiffness, supplied(t) - stiffness @ (a[n] @ values))
    return values


def relaxation(alpha, z, beta=1.0):
    """E_{alpha, beta}(-z)."""
    return np.real(mittag_leffler(-np.asarray(z, complex), alpha, beta))


def semidiscrete(alpha, cells, loads, times):
    """The solution without error in time, for the initial value with these loads."""
    mass, stiffness = matrices(cells)
    eigenvalues, modes = eigh(stiffness, mass)
    return np.array([modes @ (relaxation(alpha, eigenvalues * t**alpha) * (modes.T @ loads)) for t in times])
