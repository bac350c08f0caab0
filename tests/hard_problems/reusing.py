"""Solves a sequence of problems with one `ReducedModel`, and each of them afresh."""

import itertools
from dataclasses import replace

import numpy as np
from dolfinx import fem

import fracdg
from hard_problems import running
from hard_problems.assembly import System
from hard_problems.comparison import GRID_TOLERANCE, Verdict, judge
from hard_problems.generator import Draw


def solve_sequence(sequence, comm):
    """For each case, the results with and without reuse. Collective."""
    first = sequence.cases[0].mesh
    domain = running.make_domain(first, comm)
    mesh = domain.mesh
    regions = first.regions
    holders = Holders(Draw(sequence.seed, "holders", []))
    reused = []
    fresh = []
    with fracdg.ReducedModel() as model:
        for case in sequence.cases:
            mesh.geometry.x[:, : first.dimension] = case.mesh.nodes[mesh.geometry.input_global_indices]
            if case.mesh.regions is not regions:
                regions = case.mesh.regions
                domain = running.tagged(mesh, case.mesh)
            problem = holders.state(case, domain) if sequence.in_place else running.state_on(case, domain)
            reused.append(running.attempt(problem, case.timing, reuse=model))
            solution = running.attempt(running.state_on(case, domain), case.timing)
            fresh.append(running.result_of(solution, case, comm))
    # These are read last, since a solution must outlive the model and all later changes.
    results = [running.result_of(solution, case, comm) for solution, case in zip(reused, sequence.cases, strict=True)]
    return list(zip(results, fresh, strict=True))


def judge_sequence(sequence, results):
    """The findings of all cases. The reference decides on the last one, and wherever the two results differ."""
    findings = set()
    lines = []
    share = 0.0
    for index, (case, (reused, fresh)) in enumerate(zip(sequence.cases, results, strict=True)):
        distance = _distance(case, reused, fresh) / (case.timing.tol or GRID_TOLERANCE)
        verdicts = {}
        if index == len(results) - 1 or not distance <= 1:
            verdicts["reused"] = judge(case, reused)
        if distance <= 1:
            share = max(share, distance)
        else:
            verdicts["fresh"] = judge(case, fresh)
        for name, verdict in verdicts.items():
            findings.update(verdict.findings)
            share = max(share, verdict.share_of_tolerance)
            if verdict.faults or "SolverError" in verdict.findings:
                lines.append(f"case {index} ({sequence.changes[index]}), {name}: {verdict.summary}")
    return Verdict(tuple(sorted(findings)), "; ".join(lines) or "all agree", share_of_tolerance=share)


def _distance(case, reused, fresh):
    """Relative to the largest L2 norm at the compared times."""
    if reused.values is None or fresh.values is None:
        return np.inf
    norms = System(case).norms
    return norms(reused.values - fresh.values).max() / max(norms(fresh.values).max(), np.finfo(float).tiny)


class Holders:
    """States each case with the Functions, Constants and closures of the last, whose values it overwrites."""

    def __init__(self, draw):
        self._draw = draw
        self._kept = {}

    def state(self, case, domain):
        positions = itertools.count()

        def in_space(shape, mesh, domain):
            return self._data((next(positions), shape.kind), shape, mesh, domain)

        problem = running.state_on(case, domain, in_space)
        for name in ("diffusivity", "absorption", "capacity"):
            values = getattr(case, name)
            if values is not None and values.ndim == 1 and values.any() and self._chooses(name):
                setattr(problem, name, self._coefficient(name, values, case.mesh, domain))
        return problem

    def _keep(self, role, make):
        if role not in self._kept:
            self._kept[role] = make()
        return self._kept[role]

    def _chooses(self, role):
        """A toss of a coin that holds for the whole sequence."""
        return self._keep((role, "choice"), lambda: self._draw.chance(0.5))

    def _data(self, role, shape, mesh, domain):
        if shape.kind == "constant" and self._chooses(role):
            return self._constant(role, shape.values, domain)
        if shape.kind == "constant":
            function, assign = self._keep(role, _closure)
            assign(float(shape.values))
            return function
        if shape.kind == "regions":
            return self._function(role, running.cellwise(shape.values, mesh, domain))
        if shape.kind == "nodal":
            return self._function(role, running.in_space(shape, mesh, domain))
        if shape.kind == "affine":
            own = self._keep((role, "array"), lambda: replace(shape, values=shape.values.copy()))
            own.values[:] = shape.values
            return self._keep(role, lambda: running.in_space(own, mesh, domain))
        return running.in_space(shape, mesh, domain)

    def _coefficient(self, role, values, mesh, domain):
        """A Constant times a Function. The Function keeps its values if only their common factor changes."""
        ratios = self._keep((role, "ratios"), lambda: values / values.max())
        if not np.allclose(ratios, values / values.max(), rtol=1e-15, atol=0):
            ratios[:] = values / values.max()
        function = self._function(role, running.cellwise(ratios, mesh, domain))
        return self._constant((role, "factor"), values.max(), domain) * function

    def _constant(self, role, value, domain):
        constant = self._keep(role, lambda: fem.Constant(domain.mesh, 0.0))
        constant.value = value
        return constant

    def _function(self, role, new):
        function = self._keep(role, lambda: new)
        function.x.array[:] = new.x.array
        return function


def _closure():
    """A constant f(x), and a function that assigns to the variable which it reads."""
    level = 0.0

    def assign(value):
        nonlocal level
        level = value

    return lambda x: np.full(x.shape[1], level), assign
