"""What Jupyter shows for a problem and a solution."""

from functools import cache

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import box
from model_problems import halves

from fracdg import (
    Caputo,
    DistributedOrder,
    Exchange,
    Flux,
    Nonlinear,
    Outflow,
    Problem,
    Robin,
    Separable,
    Series,
    TimeGrid,
    solve,
)

DIFFUSION = r"\nabla \cdot (\kappa \nabla u)"


@cache
def line():
    return box(1, 4)


def equation(problem):
    return problem._repr_markdown_().split("$$")[1]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ({"alpha": 0.5}, rf"\partial_t u + D_t^{{1-\alpha}} \left[ -{DIFFUSION} \right] = 0"),
        ({"alpha": 1, "source": 2}, rf"\partial_t u - {DIFFUSION} = f"),
        ({"alpha": 0.5, "form": "caputo", "source": lambda x, t: t}, rf"D_t^{{\alpha}} (u - u_0) - {DIFFUSION} = f(t)"),
        (
            {"alpha": 1.5, "form": "caputo", "initial_rate": 1},
            rf"D_t^{{\alpha}} (u - u_0 - t u_1) - {DIFFUSION} = 0",
        ),
        (
            {"alpha": 1.5, "initial_rate": 1, "capacity": 2, "absorption": 1},
            rf"c \partial_t u + I_t^{{\alpha-1}} \left[ -{DIFFUSION} + a u \right] = c u_1",
        ),
        (
            {"derivative": Caputo(0.5), "velocity": 1.0, "reaction": lambda u: u},
            r"\mathcal{D} (u - u_0) - \nabla \cdot (\kappa \nabla u - \mathbf{v} u) = r(u)",
        ),
    ],
)
def test_the_equation_has_just_the_terms_of_the_problem(arguments, expected):
    assert equation(Problem(line(), **arguments)) == expected


def test_the_equation_says_what_depends_on_u_and_on_time():
    t = fem.Constant(line(), 0.0)
    problem = Problem(line(), 1, time=t, diffusivity=Nonlinear(lambda u: 1 + u**2), absorption=t, source=ufl.sin(t))
    assert equation(problem) == r"\partial_t u - \nabla \cdot (\kappa(u) \nabla u) + a(t) u = f(t)"
    problem.diffusivity = Nonlinear(lambda u: 1 + t * u**2)
    problem.time = None
    assert equation(problem) == r"\partial_t u - \nabla \cdot (\kappa(u) \nabla u) + a u = f"
    problem.time = t
    assert r"\kappa(u, t)" in equation(problem)


def test_time_is_seen_inside_an_object():
    class Material:
        t = fem.Constant(line(), 0.0)

        def decay(self, u):
            return -self.t * u

    assert equation(Problem(line(), 1, time=Material.t, reaction=Material().decay)).endswith("= r(u, t)")


def test_arguments_that_do_not_fit_together_give_no_equation():
    problem = Problem(line(), 1)
    problem.derivative = Caputo(0.5)
    assert problem._repr_markdown_().startswith(
        "**Problem** that cannot be solved as it stands: Problem takes alpha or"
    )


def test_the_symbol_of_a_derivative():
    terms = Caputo(1) + Caputo(0.5, 2, tempering=3) + Exchange(1e-6, lambda x: x[0]) + DistributedOrder(4)
    assert (
        r"$z + 2 \cdot [(z + 3)^{0.5} - (3)^{0.5}] + w_{3}(x) \frac{1 \cdot 10^{-6} z}{z + 1 \cdot 10^{-6}} + "
        r"\int_0^1 4 z^\beta d\beta$"
    ) in Problem(line(), derivative=terms)._repr_markdown_()


def test_the_data_and_the_conditions_are_listed():
    problem = Problem(
        box(2, 2),
        0.5,
        form="caputo",
        diffusivity=np.diag([1.0, 2.0]),
        source=Separable(np.sin, 2) + 3,
        boundary={
            lambda x: x[0] == 0: Robin(2, flux=Nonlinear(abs)),
            lambda x: x[0] == 1: Outflow(),
            lambda x: x[1] == 0: Flux(Series([0, 1], [0, 1])),
        },
    )
    lines = problem._repr_markdown_().splitlines()
    assert lines[0] == "**Problem** on 8 triangle cells in Cartesian coordinates, with elements of degree 1"
    assert r"| $\kappa$ | diffusivity | `[[1, 0], [0, 2]]` |" in lines
    assert "| $f$ | source | `Separable(<function sin>, 2) + Separable(3, 1)` |" in lines
    assert lines[-4:-2] == ["| marker 1 | `Robin(2, flux=Nonlinear(<function abs>))` |", "| marker 2 | `Outflow()` |"]
    assert lines[-2].startswith("| marker 3 | `Flux(") and lines[-1] == "| any other part | zero flux |"


def test_orders_by_region():
    summary = Problem(halves(4), {1: 0.5, 2: 1}, form="caputo")._repr_markdown_()
    assert rf"$$D_t^{{\alpha}} (u - u_0) - {DIFFUSION} = 0$$" in summary
    assert r"| $\alpha$ | alpha | `{1: 0.5, 2: 1}` |" in summary


def test_a_solution():
    lines = solve(Problem(line(), 0.5), TimeGrid.uniform(2, 8), method="direct", save=[1, 2])._repr_markdown_()
    assert "`direct`" in lines and "| unknowns in space | 3 |\n| steps | 8, of degree 0 |" in lines
    assert "| times kept | 2, from 1 to 2 |" in lines
