"""What Jupyter shows for a problem, a solution and a fit: Markdown with LaTeX. None of it communicates or solves."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from fracdg.data import Nonlinear, PointMass, Separable, holds, is_function, is_ufl, is_zero, separable_terms
from fracdg.derivative import Caputo, DistributedOrder, Exchange
from fracdg.series import Series
from fracdg.support import checks

_MOST_ENTRIES = 9  # of a table by region or of a list. A tensor in 3D has this many.


def problem_summary(problem: Any) -> str:
    """The equation with just those terms that the problem has, the meaning of its symbols, and the data."""
    mesh = problem.mesh
    cells = mesh.topology.index_map(mesh.topology.dim).size_global
    heading = (
        f"**Problem** on {cells:,} {mesh.topology.cell_name()} cells in {problem.coordinates.capitalize()} "
        f"coordinates, with {'lumped ' if problem.lumped else ''}elements of degree {problem.space_degree}"
    )
    rows = [[f"${symbol}$", name, _code(getattr(problem, name))] for name, symbol in _symbols(problem).items()]
    parts = [heading, f"$${equation(problem)}$$", _memory(problem), _table(["symbol", "argument", "value"], rows)]
    return "\n\n".join(part for part in [*parts, _boundary_table(problem.boundary)] if part)


def equation(problem: Any) -> str:
    """The differential equation in LaTeX."""
    symbols = _symbols(problem)
    capacity = "c " if "capacity" in symbols else ""
    flux = rf"{symbols['diffusivity']} \nabla u" + (f" - {symbols['velocity']} u" if "velocity" in symbols else "")
    operator = rf"\nabla \cdot ({flux})" + (f" + {symbols['absorption']} u" if "absorption" in symbols else "")
    loads = [symbols[name] for name in ("source", "reaction") if name in symbols]
    has_rate = "initial_rate" in symbols

    if problem.alpha == 1:
        left = rf"\partial_t u - {operator}"
    elif problem.form == "caputo":
        derivative = r"D_t^{\alpha}" if problem.derivative is None else r"\mathcal{D}"
        left = f"{derivative} (u - u_0{' - t u_1' if has_rate else ''}) - {operator}"
    else:
        memory = r"D_t^{1-\alpha}" if problem.alpha < 1 else r"I_t^{\alpha-1}"
        left = rf"\partial_t u + {memory} \left[ -{operator} \right]"
        loads += [f"{capacity}u_1"] if has_rate else []
    return f"{capacity}{left} = {' + '.join(loads) or 0}"


def solution_summary(stats: Any, times: Sequence[float] | np.ndarray) -> str:
    """What the run did, and which times it kept."""
    lowest, highest = min(stats.degrees), max(stats.degrees)
    degrees = f"{lowest}" if lowest == highest else f"{lowest} to {highest}"
    rows = [
        ["unknowns in space", f"{stats.unknowns:,}"],
        ["steps", f"{stats.steps:,}, of degree {degrees}"],
        [
            "times kept",
            f"{len(times):,}, from {times[0]:g} to {times[-1]:g}" if len(times) > 1 else f"only t = {times[0]:g}",
        ],
        ["linear solves", f"{stats.solves:,}"],
        ["seconds", f"{stats.seconds:.3g}"],
    ]
    return _table(["Solution", f"by the method `{stats.method}`"], rows)


def fit_summary(printed: Mapping[str, tuple[str, str]], state: str, notes: Iterable[str]) -> str:
    """`printed` has the value and the standard error of each parameter, and `state` is the line below the table."""
    table = _table(["parameter", "value", "standard error"], [[f"`{name}`", *pair] for name, pair in printed.items()])
    return "\n\n".join([f"**Fit** of {state}", table, *(f"**Note:** {note}." for note in notes)])


def _symbols(problem: Any) -> dict[str, str]:
    """For each argument that the equation holds, its symbol with what that depends on besides the place."""
    letters = {
        "alpha": r"\alpha",
        "derivative": r"\mathcal{D}",
        "capacity": "c",
        "diffusivity": r"\kappa",
        "velocity": r"\mathbf{v}",
        "absorption": "a",
        "source": "f",
        "reaction": "r",
        "initial": "u_0",
        "initial_rate": "u_1",
    }
    symbols = {}
    for name, letter in letters.items():
        data = getattr(problem, name)
        is_idle = (checks.is_number(data) and data == 1) if name == "capacity" else data is None or is_zero(data)
        if name == "initial":
            symbols[name] = letter
        elif name == "diffusivity" or not is_idle:
            variables = _variables(name, data, problem)
            symbols[name] = f"{letter}({', '.join(variables)})" if variables else letter
    return symbols


def _variables(name: str, data: Any, problem: Any) -> list[str]:
    """Which of u and t the argument `name` depends on."""
    time = problem.time
    values = list(data.values()) if isinstance(data, Mapping) else [data]
    of_u = [data] if name == "reaction" else [value.function for value in values if isinstance(value, Nonlinear)]
    has_time = any(holds(value, time) for value in values)
    has_time |= time is not None and any(holds(function(_any_u(problem.mesh)), time) for function in of_u)
    if name == "source":
        terms = separable_terms(data)
        has_time |= terms is None or any(callable(factor) or holds(space, time) for space, factor in terms)
    return ["u"] * bool(of_u) + ["t"] * (has_time and name != "initial_rate")


def _any_u(mesh: Any) -> ufl.Coefficient:
    """A symbol, which unlike a Function needs no communication."""
    return ufl.Coefficient(ufl.FunctionSpace(mesh.ufl_domain(), basix.ufl.element("Lagrange", mesh.basix_cell(), 1)))


def _memory(problem: Any) -> str:
    """A sentence that defines the operator in time."""
    if problem.derivative is not None:
        return rf"$\mathcal{{D}}$ has the Laplace symbol ${_laplace_symbol(problem.derivative.terms)}$."
    if problem.alpha == 1:
        return ""
    if problem.form == "caputo":
        return r"The first term holds the Caputo derivative of $u$, of order $\alpha$."
    if problem.alpha < 1:
        return r"$D_t^{1-\alpha}$ is the Riemann-Liouville derivative of order $1-\alpha$."
    return r"$I_t^{\alpha-1}$ is the fractional integral of order $\alpha-1$."


def _laplace_symbol(terms: Sequence[Any]) -> str:
    """A weight that is no number is called w, with the position of its term."""
    summands = []
    for position, term in enumerate(terms, 1):
        weight = f"w_{{{position}}}(x) "
        if checks.is_number(term.weight):
            weight = "" if term.weight == 1 else rf"{_latex(term.weight)} \cdot "
        summands.append(weight + _term_symbol(term))
    return " + ".join(summands)


def _term_symbol(term: Caputo | DistributedOrder | Exchange) -> str:
    if isinstance(term, Exchange):
        return rf"\frac{{{_latex(term.rate)} z}}{{z + {_latex(term.rate)}}}"
    if isinstance(term, DistributedOrder):
        density = r"\mathrm{density}(\beta)" if callable(term.density) else _latex(term.density)
        return rf"\int_0^1 {density} z^\beta d\beta"
    if term.order == 1:
        return "z"
    power = f"^{{{term.order:g}}}"
    tempering = _latex(term.tempering)
    return f"[(z + {tempering}){power} - ({tempering}){power}]" if term.tempering else f"z{power}"


def _latex(number: float) -> str:
    digits, _, exponent = f"{number:g}".partition("e")
    return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits


def _boundary_table(boundary: Any) -> str:
    if not isinstance(boundary, Mapping):
        return _table(["boundary", "condition"], [["all of it", _code(boundary)]])
    rows = [
        [f"marker {position}" if callable(part) else _code(part), _code(condition)]
        for position, (part, condition) in enumerate(boundary.items(), 1)
    ]
    return _table(["boundary", "condition"], [*rows, ["any other part", "zero flux"]])


def _code(data: Any) -> str:
    return f"`{_described(data)}`"


def _described(data: Any) -> str:
    """Data as the user wrote it, if that is known and short, and otherwise its kind."""
    if checks.is_number(data):
        return f"{data:.12g}"
    if isinstance(data, str | PointMass | Series):
        return repr(data)
    if isinstance(data, fem.Constant | fem.Function):
        return f"<{type(data).__name__}>"
    if is_ufl(data):
        return "<UFL expression>"
    if isinstance(data, Mapping):
        return "{" + _listed([f"{_described(key)}: {_described(value)}" for key, value in data.items()]) + "}"
    if isinstance(data, Separable):
        terms = separable_terms(data) or []
        return " + ".join(f"Separable({_described(space)}, {_described(time)})" for space, time in terms) or "0"
    if is_function(data):
        name = getattr(data, "__name__", "")
        return f"<function {name}>" if name.isidentifier() else "<function>"
    if len(getattr(data, "terms", ())) > 1:
        return " + ".join(map(_described, data.terms))
    if is_dataclass(data):
        return f"{type(data).__name__}({', '.join(_stated_arguments(data))})"
    entries = np.asarray(data).tolist()
    return f"[{_listed([_described(entry) for entry in entries])}]" if isinstance(entries, list) else repr(entries)


def _stated_arguments(data: Any) -> list[str]:
    """Those of a dataclass: the first, and by name the others that are not at their default."""
    arguments = []
    for position, field in enumerate(fields(data)):
        value = getattr(data, field.name)
        if position == 0:
            arguments.append(_described(value))
        elif not (checks.is_number(value) and value == field.default):
            arguments.append(f"{field.name}={_described(value)}")
    return arguments


def _listed(entries: list[str]) -> str:
    return ", ".join(entries[:_MOST_ENTRIES] + ["..."] * (len(entries) > _MOST_ENTRIES))


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, [":--"] * len(header), *rows]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in line) + " |" for line in lines)
