"""The load of the varying terms of a problem, and its derivative."""

import copy
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse

from fracdg.algebra.system import Reaction
from fracdg.errors import SolverError
from fracdg.loads.poles import crossing_of_poles
from fracdg.loads.varying_forms import Forms
from fracdg.loads.varying_terms import VaryingTerm, VaryingTerms
from fracdg.problem import Problem
from fracdg.spatial.assembly import mass_matrix
from fracdg.spatial.compiling import compile_form
from fracdg.spatial.pattern import Pattern
from fracdg.spatial.unknowns import MeshUnknowns
from fracdg.support.arrays import Array
from fracdg.support.parallel import total
from fracdg.temporal.kernel import Kernel

_NOISE = 1e-7  # of the largest modulus of u. The iterations of a step leave less.


class UflReaction(Reaction):
    """The integrals of these terms against the basis. `trace_of_mass` is the sum of the diagonal of M. Collective."""

    def __init__(
        self, problem: Problem, unknowns: MeshUnknowns, varying: VaryingTerms, kernel: Kernel, trace_of_mass: float
    ) -> None:
        self.kernel = kernel
        self.times = np.zeros(0)
        self._problem = problem
        self._unknowns = unknowns
        self._varying = varying
        self._trace_of_mass = trace_of_mass
        terms = varying.terms
        names = list(dict.fromkeys(term.name for term in terms))
        self.name = "the reaction" if names == ["reaction"] else ", ".join(names)
        self.holds_derivatives = any(term.value.ufl_shape for term in terms)
        self.is_stiff = names != ["reaction"]
        self._sources = [term for term in terms if term.coefficient is None and not term.is_given]
        self.can_blow_up = bool(self._sources)
        self._limited = [term for term in terms if term.coefficient is not None and not term.is_signed]
        self.has_limits = bool(self._limited)
        self._u = varying.u.x.array
        self._forms = Forms(problem, unknowns, terms)
        self._form = self._sum(terms, self._forms)
        self._load = compile_form(self._form, unknowns.comm)
        self._jacobians: list[sparse.csr_array] = []
        self._earlier = varying.u.copy()
        zero = varying.u.copy()
        zero.x.array[:] = 0
        crossings = [(term, crossing_of_poles(term.value, varying.u, self._earlier, zero)) for term in self._sources]
        forms = [self._forms.functional(term, crossing) for term, crossing in crossings if crossing is not None]
        self._crossings = [compile_form(form, unknowns.comm) for form in forms]
        self.has_poles = bool(forms)

    def loads(self, values: Array, prescribed: Array | None) -> Array:
        return self._assembled(self._load, values, prescribed)

    def on_facets(self, facets: Array) -> "UflReaction | None":
        """What enters through these facets, if any term lies on facets."""
        terms = [term for term in self._varying.terms if term.facets is not None]
        if not terms:
            return None
        result = copy.copy(self)
        forms = Forms(self._problem, self._unknowns, terms, facets)
        result._load = compile_form(self._sum(terms, forms), self._unknowns.comm)
        return result

    def linearise(self, values: Array, prescribed: Array | None) -> float:
        matrix = self._pattern.matrix
        shape = (matrix.indptr.size - 1, matrix.index_map(1).size_local + matrix.index_map(1).num_ghosts)
        self._jacobians = []
        self._linearised_at = (values, prescribed)
        for _ in self._states(values, prescribed):
            fem.assemble_matrix(matrix, self._derivative)
            self._jacobians.append(sparse.csr_array((matrix.data.copy(), *self._structure), shape))
            matrix.set_value(0.0)
        unknowns = self._unknowns
        diagonals = [jacobian.diagonal() for jacobian in self._jacobians]
        self.jacobian_diagonal = unknowns.accumulate(np.mean(diagonals, axis=0))
        return float(total(unknowns.comm, self.jacobian_diagonal.sum())) / self._trace_of_mass

    def derivatives(self, directions: Array) -> Array:
        expanded = self._unknowns.expand(directions)
        if self._jacobians[0].shape[1] > expanded.shape[1]:
            # The matrix has further ghosts, whose entries other ranks add.
            expanded = np.pad(expanded, ((0, 0), (0, self._jacobians[0].shape[1] - expanded.shape[1])))
        pairs = zip(self._jacobians, expanded, strict=True)
        return self._unknowns.accumulate(np.array([jacobian @ direction for jacobian, direction in pairs]))

    def precise_derivatives(self, directions: Array) -> Array:
        direction, form = self._directional_derivative
        expanded = self._unknowns.expand(directions)
        contributions = np.zeros_like(expanded)
        for index in self._states(*self._linearised_at):
            direction.x.array[:] = expanded[index]
            fem.assemble_vector(contributions[index], form)
        return self._unknowns.accumulate(contributions)

    def jacobian_rows(self) -> list[sparse.csr_array]:
        pattern = self._pattern
        rows = []
        for jacobian in self._jacobians:
            pattern.matrix.data[:] = jacobian.data
            rows.append(pattern.split(pattern.take())[0])
        return rows

    def growth(self, values: Array) -> Array:
        """The terms of the operator count as they are, since a diffusivity that falls with u causes no blow-up."""
        return self._assembled(self._growth, values, None) if self.holds_derivatives else self.derivatives(values)

    def crosses_pole(self, earlier: Array, values: Array, prescribed: Array | None) -> bool:
        before = self._unknowns.expand(earlier, prescribed)
        size = 0.0
        for index in self._states(values, prescribed):
            self._earlier.x.array[:] = before[index]
            size += sum(map(fem.assemble_scalar, self._crossings))
        return bool(total(self._unknowns.comm, size) > 0)

    def check(self, values: Array, prescribed: Array | None) -> None:
        comm = self._unknowns.comm
        noise, forms = self._negative_parts
        for _ in self._states(values, prescribed):
            noise.value = _NOISE * total(comm, np.abs(self._u).max(initial=0), MPI.MAX)
            for term, form in zip(self._limited, forms, strict=True):
                if total(comm, fem.assemble_scalar(form)) > 0:
                    raise SolverError(self._complaint(term))

    def _complaint(self, term: VaryingTerm) -> str:
        if self._varying.u not in ufl.algorithms.extract_coefficients(term.coefficient):
            return f"{term.name} turns negative"
        extremes = total(self._unknowns.comm, np.array([-self._u, self._u]).max(axis=1, initial=-np.inf), MPI.MAX)
        return (
            f"{term.name} turns negative, with u between {-extremes[0]:.6g} and {extremes[1]:.6g}. If u only "
            "undershoots at a front, limit it by ufl.max_value(u, 0), or use lumped=True"
        )

    def _states(self, values: Array, prescribed: Array | None) -> Iterator[int]:
        """Set u and the time to each of the given ones in turn."""
        for index, state in enumerate(self._unknowns.expand(values, prescribed)):
            self._u[:] = state
            if self._problem.time is not None:
                self._varying.set_time(self.times[index])
            yield index

    def _assembled(self, form: fem.Form, values: Array, prescribed: Array | None) -> Array:
        contributions = np.zeros((len(values), self._unknowns.stored))
        for index in self._states(values, prescribed):
            fem.assemble_vector(contributions[index], form)
        return self._unknowns.accumulate(contributions)

    def _sum(self, terms: list[VaryingTerm], forms: Forms) -> Any:
        """A term with the factor 0 ties each to u, so that it is a form and has a derivative whatever its value."""
        u = self._varying.u
        zero = fem.Constant(self._problem.mesh, 0.0)
        tied = [replace(term, value=term.value + zero * (ufl.grad(u) if term.value.ufl_shape else u)) for term in terms]
        return reduce(operator.add, map(forms.load, tied))

    @cached_property
    def _derivative(self) -> fem.Form:
        return compile_form(ufl.derivative(self._form, self._varying.u), self._unknowns.comm)

    @cached_property
    def _directional_derivative(self) -> tuple[fem.Function, fem.Form]:
        direction = self._varying.u.copy()
        return direction, compile_form(ufl.derivative(self._form, self._varying.u, direction), self._unknowns.comm)

    @cached_property
    def _pattern(self) -> Pattern:
        matrix = mass_matrix(self._unknowns.space, self._unknowns.geometry)
        matrix.set_value(0.0)
        return Pattern(self._unknowns, matrix)

    @cached_property
    def _structure(self) -> tuple[Array, Array]:
        matrix = self._pattern.matrix
        return matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)

    @cached_property
    def _growth(self) -> fem.Form:
        u = self._varying.u
        of_operator = self._sum([term for term in self._varying.terms if term.coefficient is not None], self._forms)
        return compile_form(
            ufl.derivative(self._sum(self._sources, self._forms), u, u) + of_operator, self._unknowns.comm
        )

    @cached_property
    def _negative_parts(self) -> tuple[fem.Constant, list[fem.Form]]:
        noise = fem.Constant(self._problem.mesh, 0.0)
        forms = [self._forms.negative_part(term, self._varying.u, noise) for term in self._limited]
        return noise, [compile_form(form, self._unknowns.comm) for form in forms]
