"""References that share no code with fracdg: dense P1 elements on (0, 1), and formulas in high precision."""

import functools
import math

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


def step_response(alpha, eigenvalues, t, power):
    """Each mode's response to the source t^power, which starts at t = 0."""
    if t <= 0:
        return 0 * eigenvalues
    return math.gamma(1 + power) * t ** (1 + power) * relaxation(alpha, eigenvalues * t**alpha, 2 + power)


def approach_response(alpha, eigenvalues, t):
    """Each mode's response to (1/2 - t)^-0.49 on (0, 1/2), by a double-exponential rule."""
    s = np.arange(-200, 201) / 40
    rest = 1 / (1 + np.exp(np.pi * np.sinh(s)))
    upper = min(t, 0.5)
    before, weights = upper * rest, upper * np.pi / 40 * np.cosh(s) * rest * rest[::-1]
    kernel = relaxation(alpha, np.outer(eigenvalues, (t - upper + before) ** alpha).ravel()).reshape(
        eigenvalues.size, -1
    )
    return kernel @ (weights * (0.5 - upper + before) ** -0.49)


RESPONSES = {
    "initial": lambda alpha, values, t: relaxation(alpha, values * t**alpha),
    "source": lambda alpha, values, t: step_response(alpha, values, t, -0.49),
    "interior": lambda alpha, values, t: (
        approach_response(alpha, values, t) + step_response(alpha, values, t - 0.5, -0.49)
    ),
    "switched": lambda alpha, values, t: (
        step_response(alpha, values, t - 0.2, 0) - step_response(alpha, values, t - 0.63, 0)
    ),
}


def rough_solution(case, alpha, cells, times):
    """Nodal values (times, nodes) without error in time, for data x^-0.49 in space."""
    eigenvalues, modes = eigh(*matrices(cells)[::-1])
    return np.array([modes @ (RESPONSES[case](alpha, eigenvalues, t) * (modes.T @ power_loads(cells))) for t in times])


def radau_iia(stages):
    """The Butcher matrix, by collocation at the right Radau points."""
    c = (np.sort(np.polynomial.legendre.legroots([0] * (stages - 1) + [-1, 1])) + 1) / 2
    k = np.arange(1, stages + 1)
    return (c[:, None] ** k / k) @ np.linalg.inv(c[:, None] ** (k - 1))


def time_block(alpha, source, target, degree):
    """The Radau projection on the step `target` of I^alpha of the Legendre polynomials on the step `source`.

    A polynomial on (a, b) is a sum of powers of t - a less a sum of powers of t - b, and so are its integrals.
    """
    with mpmath.workdps(250):
        alpha, (a, b), (c, d) = mpmath.mpf(alpha), map(mpmath.mpf, source), map(mpmath.mpf, target)

        def slope(j, k):
            """The derivative k of P_j at 1, on (0, 1)."""
            return math.perm(j + k, 2 * k) // math.factorial(k)

        @functools.cache
        def power(x, k):
            return x ** (k + alpha) / mpmath.gamma(k + alpha + 1) if x > 0 else 0

        @functools.cache
        def integral(j, extra, t):
            """I^(alpha + extra) P_j."""
            terms = (
                slope(j, k) * ((-1) ** (j + k) * power(t - a, k + extra) - power(t - b, k + extra)) / (b - a) ** k
                for k in range(j + 1)
            )
            return sum(terms)

        def coefficient(i, j):
            """By parts, until P_i is used up."""
            ends = ((-1) ** k * integral(j, k + 1, d) - (-1) ** i * integral(j, k + 1, c) for k in range(i + 1))
            return (2 * i + 1) * sum(slope(i, k) * end / (d - c) ** (k + 1) for k, end in enumerate(ends))

        columns = [[coefficient(i, j) for i in range(degree)] for j in range(degree + 1)]
        return np.array([[*column, integral(j, 0, d) - sum(column)] for j, column in enumerate(columns)], float).T
