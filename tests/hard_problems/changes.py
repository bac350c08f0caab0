"""From a seed to a sequence of problems, each of which differs from the last as in a sweep or a fit."""

from dataclasses import dataclass, replace

import numpy as np

from hard_problems import models
from hard_problems.case import Case, Condition, Shape, Term
from hard_problems.generator import Draw, draw_timing, generate_where
from hard_problems.signals import Signal, constant

CHANGES_IN_A_SEQUENCE = 6
MOST_NODES = 500  # Each problem of a sequence is solved twice.


@dataclass(frozen=True)
class Sequence:
    seed: int
    cases: tuple[Case, ...]
    changes: tuple[str, ...]
    """For each case, how it came about."""
    in_place: bool
    """Whether data and coefficients are Functions, Constants and closures that are overwritten for the next case."""

    def __str__(self):
        held = "in place" if self.in_place else "anew"
        return f"{', '.join(self.changes[1:])}; stated {held}; from problem {self.cases[0].seed}: {self.cases[0]}"


def generate_sequence(seed):
    draw = Draw(seed, "changes", [])
    cases = [generate_where(draw, lambda case: len(case.mesh.nodes) <= MOST_NODES)]
    names = ["start"]
    while len(cases) <= CHANGES_IN_A_SEQUENCE:
        change = draw.pick(CHANGES)
        changed = cases[draw.integer(0, len(cases) - 1)] if change is _earlier_problem else change(draw, cases[-1])
        if changed is not None:
            cases.append(changed)
            names.append(change.__name__.strip("_").replace("_", " "))
    return Sequence(seed, tuple(cases), tuple(names), draw.chance(0.5))


# Each change returns None if it does not apply.


def _earlier_problem(draw, case):
    return case


def _factor(draw):
    """As small as the step of a finite difference, or as large as that of a sweep."""
    return draw.pick({1 + 1e-6: 1, draw.scale(0.5, 2): 2, draw.scale(1e-3, 1e3): 2})


def _order(draw, case):
    alpha = draw.pick({1.0: 1, round(draw.random.uniform(0.1, 1), 3): 4})
    if case.velocity is None and draw.chance(0.05):
        return replace(case, alpha=round(draw.random.uniform(1.02, 1.9), 3), derivative=())
    return replace(case, alpha=alpha, derivative=(), initial_rate=None)


def _form(draw, case):
    if case.derivative or np.ndim(case.alpha):
        return None
    return replace(case, form="caputo" if case.form == "riemann-liouville" else "riemann-liouville")


def _memory(draw, case):
    alpha = round(draw.random.uniform(0.1, 1), 3)
    case = replace(case, form="caputo", initial_rate=None)
    if draw.chance(0.3):
        return replace(case, alpha=models.orders_by_region(draw, case.mesh, alpha), derivative=())
    return replace(case, alpha=None, derivative=models.derivative(draw, case.mesh, alpha, case.timing.times[-1]))


def _diffusivity_factor(draw, case):
    """Beside a flow it only rises, so that the mesh still resolves the flow."""
    factor = _factor(draw)
    return replace(case, diffusivity=case.diffusivity * (factor if case.velocity is None else max(factor, 1 / factor)))


def _operator_factor(draw, case):
    factor = _factor(draw)
    return replace(
        case,
        diffusivity=case.diffusivity * factor,
        absorption=case.absorption * factor,
        velocity=case.velocity and case.velocity.scaled(factor, 1),
        boundary=tuple(replace(side, coefficient=side.coefficient * factor) for side in case.boundary),
    )


def _capacity_factor(draw, case):
    return replace(case, capacity=_capacity(case) * _factor(draw))


def _capacity(case):
    return np.ones(case.absorption.size) if case.capacity is None else case.capacity


def _slower_flow(draw, case):
    return case.velocity and replace(case, velocity=case.velocity.scaled(draw.scale(0.01, 1), 1))


def _value_in_a_region(draw, case):
    name = draw.pick({"diffusivity": 3, "capacity": 1, "absorption": 1})
    values = (_capacity(case) if name == "capacity" else getattr(case, name)).copy()
    region = draw.integer(0, len(values) - 1)
    factor = _factor(draw)
    if name == "absorption" and not values[region]:
        values[region] = case.diffusivity.max() / np.ptp(case.mesh.nodes) ** 2 * draw.scale(1e-6, 10)
    else:
        values[region] *= factor if case.velocity is None else max(factor, 1 / factor)
    return replace(case, **{name: values})


def _other_values(draw, shape):
    if shape.kind == "point":
        return replace(shape, values=np.append(shape.values[0], np.roll(shape.values[1:], 1)))
    values = np.array(shape.values * (_factor(draw) if draw.chance(0.5) else 1))
    values.flat[draw.integer(0, values.size - 1)] *= draw.random.uniform(-1, 3)
    return replace(shape, values=values)


def _initial_value(draw, case):
    if case.initial is not None:
        is_dropped = bool(case.terms) and draw.chance(0.2)
        return replace(case, initial=None if is_dropped else _other_values(draw, case.initial))
    levels = [side.term.shape.values.flat[0] for side in case.boundary if side.term and side.kind != "flux"]
    level = levels[0] if levels else 1.0
    return replace(case, initial=Shape("nodal", level * draw.random.uniform(0, 1, len(case.mesh.nodes))))


def _with_one_term(draw, case, terms, change):
    if not terms:
        return None
    chosen = terms[draw.integer(0, len(terms) - 1)]
    return case.with_terms(lambda term: change(term) if term is chosen else term)


def _data_in_space(draw, case):
    return _with_one_term(draw, case, case.terms, lambda term: replace(term, shape=_other_values(draw, term.shape)))


def _data_in_time(draw, case):
    def change(term):
        values = term.signal.values * draw.random.uniform(0.2, 2, term.signal.values.size)
        return replace(term, signal=replace(term.signal, values=values))

    return _with_one_term(draw, case, [term for term in case.terms if term.stated != "constant"], change)


def _boundary_kind(draw, case):
    index = draw.integer(0, len(case.boundary) - 1)
    old = case.boundary[index]
    kind = draw.pick({"dirichlet": 1, "flux": 1, "robin": 1})
    # A flow needs its inlets and outlets.
    if case.velocity is not None and (old.kind in ("flux", "outflow") or kind == "flux"):
        return None
    conductance = case.diffusivity.max() / np.ptp(case.mesh.nodes)
    term = old.term if "flux" not in (kind, old.kind) else None
    if term is None and kind != "flux" and case.initial is not None and case.initial.kind != "point":
        term = Term(
            Shape("constant", np.array(case.initial.values.flat[0])), constant(case.timing.times[-1]), "constant"
        )
    new = Condition(old.side, kind, term, conductance * draw.scale(1e-6, 1e4) if kind == "robin" else 0.0)
    return replace(case, boundary=(*case.boundary[:index], new, *case.boundary[index + 1 :]))


def _lumping(draw, case):
    return replace(case, lumped=not case.lumped) if case.velocity is None else None


def _tolerance(draw, case):
    return case.timing.tol and replace(case, timing=replace(case.timing, tol=draw.scale(1e-9, 1e-3)))


def _grid(draw, case):
    return _until(draw, case, case.timing.times[-1])


def _end_time(draw, case):
    return _until(draw, case, case.timing.times[-1] * draw.scale(1e-4, 1e4 if case.velocity is None else 10))


def _until(draw, case, end):
    """Pulses get their breaks, since they may be too short for another run to find them."""

    def extended(term):
        signal = term.signal
        if signal.times[-1] < end:
            signal = Signal(np.append(signal.times, end), np.append(signal.values, signal.values[-1]), signal.kind)
        return Term(term.shape, signal, "breaks" if term.stated in ("function", "general") else term.stated)

    return replace(case.with_terms(extended), timing=draw_timing(draw, end))


def _moved_mesh(draw, case):
    if case.velocity is not None and case.velocity.gradient.any():
        return None
    stretch = draw.scale(0.3, 3 if case.velocity is None else 1)
    return replace(case, mesh=replace(case.mesh, nodes=case.mesh.nodes * stretch))


def _renumbered_regions(draw, case):
    count = case.absorption.size
    if count == 1 or case.velocity is not None:
        return None
    return replace(case, mesh=replace(case.mesh, regions=(case.mesh.regions + 1) % count))


CHANGES = {
    _earlier_problem: 2,
    _order: 4,
    _form: 1,
    _memory: 2,
    _diffusivity_factor: 3,
    _operator_factor: 2,
    _capacity_factor: 2,
    _slower_flow: 3,
    _value_in_a_region: 4,
    _initial_value: 3,
    _data_in_space: 3,
    _data_in_time: 3,
    _boundary_kind: 3,
    _lumping: 0.5,
    _tolerance: 2,
    _grid: 2,
    _end_time: 3,
    _moved_mesh: 1.5,
    _renumbered_regions: 1,
}
