"""What leaves through a part of the boundary, from the discrete balance and not from gradients.

Let Y = R I^alpha U, and let b(t) hold the initial value and all loads, integrated by their kernels. On all unknowns,
the residual b - M U - K Y is zero at the free ones, and at a prescribed one it is what has left there. A Robin or an
outflow condition lets out l . Y, less its own loads. So with the share chi that each prescribed unknown has in the
part,

    Q = chi . (b - M U - K Y) + l . Y - (the loads of the part).

Y would need every step. But the residual may be tested with any psi that equals chi at the prescribed unknowns. If it
solves the adjoint problem K^T psi = l at the free ones, Y drops out there:

    Q(t) = psi . (b(t) - M U(t)) + (l - K^T psi) . Y_prescribed - (the loads of the part).

That takes one steady solve, and U only at the time t. The psi of all parts sum to 1 but for absorption, so the amount
balances. With `derivative`, the inverse of its convolution, applied to R I, takes the place of R I^alpha.

In the Caputo form the memory may be read as a store that follows u. The body and its store then hold m * M (U - u0)
more than at the start, where m is the kernel of the integrated time derivative. What has left both is P = m * Q. In P,
the loads and Y are plain integrals over time, and the convolution with m needs psi . M U on every step.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial

from mpi4py import MPI

import numpy as np

from fracdg.algebra.block_solver import BlockSolver
from fracdg.algebra.equation import BlockEquation
from fracdg.algebra.pencil import SolverSettings
from fracdg.derivative import Caputo
from fracdg.discretisation import Discretisation
from fracdg.errors import SolverError
from fracdg.loads.collection import CELL_DATA, facet_loads
from fracdg.loads.data_loads import DataLoad, DirichletLoad
from fracdg.loads.reaction import UflReaction
from fracdg.memo.store import NO_MEMO, Memo
from fracdg.problem import Problem
from fracdg.quadrature.legendre import gauss, legendre, projector
from fracdg.spatial.leaving import Leaving, split_boundary
from fracdg.stepping.modes import solve_modes
from fracdg.support import checks
from fracdg.support.arrays import Array
from fracdg.support.parallel import together, total
from fracdg.support.progress import SILENT
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.history import convolve
from fracdg.temporal.kernel import IDENTITY, INTEGRAL, Kernel, PowerKernel
from fracdg.temporal.projection import lower_degree, padded
from fracdg.temporal.scanning import Features
from fracdg.temporal.trajectory import Trajectory

_ADJOINT_ACCURACY = 1e-12
# The absorptions that are tried in turn, over the slowest frequency. The flux is off by that share of the amount.
_SHIFTS = (1e-13, 1e-11)
_SAME_DATA = 1e-9  # Two assemblies of the same data differ by rounding at most.


@dataclass(frozen=True)
class Origin:
    """The arguments of the `Discretisation` that a solution came from, its fingerprint and its features."""

    problem: Problem
    nodes: Array
    requested: Array
    settings: SolverSettings
    fingerprint: Array
    features: Features
    memo: Callable[[], Memo | None]
    """A weak reference to a store for the fluxes of all solutions of one `ReducedModel`."""


@dataclass(frozen=True)
class Outflux:
    """Q on the kept steps of `trajectory`."""

    trajectory: Trajectory
    coefficients: Array
    """Shape (kept, q + 1)."""
    before: Array
    """At the end of the step before each."""
    initial: float
    """What the Dirichlet conditions take from the initial value at once."""

    def cumulative(self, times: Array) -> Array:
        rows, polynomials = self.trajectory.locate(times, "times")
        values = (polynomials[rows >= 0] * self.coefficients[rows[rows >= 0]]).sum(axis=1)
        result = np.full(times.size, self.initial)
        result[rows >= 0] = values
        return result

    def rate(self, times: Array) -> Array:
        """The derivative in the sense of DG: the polynomial whose integral over a step has the Radau projection Q."""
        time_space = self.trajectory.time_space
        rows, polynomials = self.trajectory.locate(times, "times")
        if (rows < 0).any() and self.trajectory.kept[:1].tolist() != [0]:
            raise ValueError("the flux at t = 0 is that of the first step, which was not kept; leave 0 out of `times`")
        polynomials[rows < 0] = legendre(0.0, time_space.degree)
        rows = np.maximum(rows, 0)
        if np.isnan(self.before[rows]).any():
            raise ValueError(
                "the flux needs the step before each time, which the checkpoint of an older fracdg did not keep. "
                "Use cumulative=True, or solve again without the checkpoint"
            )
        steps = self.trajectory.kept[rows]
        increments = self.coefficients[rows]
        increments[:, 0] -= self.before[rows]
        rates = np.empty(times.size)
        for degree in np.unique(time_space.degrees[steps]).tolist():
            which = time_space.degrees[steps] == degree
            derivatives = np.linalg.solve(INTEGRAL.own_block(1.0, degree), lower_degree(increments[which].T, degree))
            rates[which] = (polynomials[which, : degree + 1] * derivatives.T).sum(axis=1)
        return rates / time_space.lengths[steps]


def require_balance(problem: Problem) -> None:
    """Refuse a problem whose amount changes by more than what crosses the boundary and what is added or absorbed."""
    if problem.derivative is not None:
        is_uniform = all(checks.is_number(term.weight) for term in problem.derivative.terms)
    else:
        is_uniform = checks.is_number(problem.alpha) or len(set(problem.alpha.values())) == 1
    if not is_uniform:
        raise ValueError(
            "a flux has no meaning if alpha or a weight of derivative varies in space: the integral of capacity times "
            "u then changes inside the body too, and no flux through the boundary balances it"
        )


def counts_store(problem: Problem, with_store: bool | None) -> bool:
    """Whether a flux with this argument is P. Where the model is mostly read as two zones, None gets a warning."""
    if with_store is None and problem.derivative is not None and len(problem.derivative.terms) > 1:
        warnings.warn(
            "with several terms in derivative, flux is the boundary's share in the change of the mobile amount. Set "
            "with_store to true for all that crosses the boundary, or to false to keep this without the warning",
            stacklevel=3,
        )
    if not with_store or problem.form != "caputo":
        return False
    if problem.derivative is not None:
        return True
    order = problem.alpha if checks.is_number(problem.alpha) else max(problem.alpha.values())
    if order > 1:
        raise ValueError("with_store needs alpha up to 1, since a higher order describes inertia and no store")
    return order < 1


def outflux(origin: Origin, trajectory: Trajectory, facets: Array, with_store: bool) -> Outflux:
    """Through these boundary facets. The system is assembled again, since a solution does not keep it. Collective."""
    require_balance(origin.problem)
    if with_store and trajectory.kept.size < trajectory.time_space.steps:
        raise ValueError("with_store needs every step, since the store remembers them; solve without `save`")
    memo = origin.memo()
    # Ranks collect their garbage at different times.
    if not origin.problem.mesh.comm.allreduce(memo is not None, MPI.LAND) or memo is None:
        memo = NO_MEMO
    arguments = (origin.problem, origin.nodes, origin.requested, origin.settings)
    discretise = partial(Discretisation, *arguments, memo=memo, may_scale=False)
    # The run itself has given all warnings.
    with warnings.catch_warnings(action="ignore"), memo.emptied_on_failure(), closing(discretise()) as restricted:
        _check(origin, restricted, trajectory)
        with closing(discretise(prescribes=False)) as whole:
            psi, series = _tested_loads(restricted, whole, trajectory, facets)
            return (_with_store if with_store else _without_store)(whole, trajectory, psi, series)


def _check(origin: Origin, discretisation: Discretisation, trajectory: Trajectory) -> None:
    if discretisation.system.reaction is not None and trajectory.kept.size < trajectory.time_space.steps:
        raise ValueError(
            "with a reaction, flux needs every step, as with a coefficient that varies; solve without `save`"
        )
    fingerprint = discretisation.fingerprint()
    with together(discretisation.unknowns.comm):
        is_alike = fingerprint.shape == origin.fingerprint.shape
        if not (is_alike and np.allclose(fingerprint, origin.fingerprint, rtol=_SAME_DATA, atol=0, equal_nan=True)):
            raise ValueError(
                "flux reads the problem's data again, but the mesh, a Constant, a Function or what a function returns "
                "has changed since the solve. Ask for the flux before you change it"
            )


def _tested_loads(
    restricted: Discretisation, whole: Discretisation, trajectory: Trajectory, facets: Array
) -> tuple[Array, dict[Kernel, Array]]:
    """psi, and by their kernels all terms of Q but that of M U, before they are integrated: shapes (steps, q + 1).

    A vector of `whole` holds all unknowns that this rank owns, so the numbers `free` and `fixed` index it.
    """
    comm = whole.unknowns.comm
    time_space = trajectory.time_space
    kernels = whole.system.kernels
    inside, outside = split_boundary(whole.fixed, whole.unknowns, facets)
    series: dict[Kernel, Array] = defaultdict(lambda: np.zeros((time_space.steps, time_space.per_step)))
    if whole.fixed.diffusivity is None:
        # A diffusivity that varies leaves no adjoint problem. But all steps are at hand, and give Y.
        psi = inside.shares
        rest = 1 - psi
        on_prescribed = np.zeros(restricted.unknowns.fixed.size)
        functional = inside.functional - whole.system.pencil.adjoint().operator(psi)
        series[kernels[-1]] += total(comm, trajectory.coefficients[..., : psi.size] @ functional)
    else:
        psi, rest, on_prescribed = _adjoint_solutions(restricted, whole, inside, outside)

    for load in whole.loads:
        if load.data.name in CELL_DATA:
            series[load.kernels[0]] += _tested(load, psi, time_space)
    for side, vector in ((inside, -rest), (outside, psi)):
        for name, condition, own in whole.unknowns.parts:
            part = (name, condition, np.intersect1d(own, side.facets))
            for load in facet_loads(whole.fixed, whole.unknowns, kernels, whole.separator, part):
                series[load.kernels[0]] += _tested(load, vector, time_space)
    for load in restricted.loads:
        if isinstance(load, DirichletLoad):
            series[kernels[-1]] += _tested(load, on_prescribed, time_space)
    reaction = whole.system.reaction
    if isinstance(reaction, UflReaction):
        series[reaction.kernel] += total(comm, _tested_reaction(reaction, psi, trajectory))
        entering = reaction.on_facets(facets)
        if entering is not None:
            series[reaction.kernel] -= total(comm, _tested_reaction(entering, np.ones(psi.size), trajectory))
    return psi, series


def _without_store(whole: Discretisation, trajectory: Trajectory, psi: Array, series: dict[Kernel, Array]) -> Outflux:
    """Q."""
    comm = whole.unknowns.comm
    time_space = trajectory.time_space
    kernels = whole.system.kernels
    supplied = np.zeros((time_space.steps, time_space.per_step, 1))
    for kernel, values in series.items():
        supplied += convolve(kernel, time_space, values[..., None])
    if kernels[0] is not IDENTITY:
        supplied = solve_modes((kernels[0], kernels[-1]), time_space, np.zeros(1), supplied, np.eye(1), comm, SILENT)
    initial_amount, initial, coefficients, ends = _amounts(whole, trajectory, psi)
    supplied[:, 0] += initial_amount
    coefficients = supplied[trajectory.kept, :, 0] - coefficients
    at_nodes = np.zeros(time_space.steps + 1)
    at_nodes[trajectory.kept + 1] = coefficients.sum(axis=1)
    is_done = trajectory.preceding < time_space.steps
    preceding = trajectory.preceding[is_done]
    at_nodes[preceding + 1] = supplied[preceding, :, 0].sum(axis=1) - ends[is_done]
    return Outflux(
        trajectory, _at_own_degrees(trajectory, coefficients), at_nodes[trajectory.kept], initial_amount - initial
    )


def _with_store(whole: Discretisation, trajectory: Trajectory, psi: Array, series: dict[Kernel, Array]) -> Outflux:
    """P. In the Caputo form, all of the `series` have the kernel of the operator."""
    time_space = trajectory.time_space
    first, last = whole.system.kernels
    initial_amount, initial, changes, _ = _amounts(whole, trajectory, psi)
    changes[:, 0] -= initial_amount
    derivative = whole.fixed.derivative
    if derivative is None:
        held = convolve(PowerKernel(1 - last.order), time_space, changes[..., None])[..., 0]
        instant_share = 0.0
    else:
        # This kernel gives what each step adds.
        held = convolve(first, time_space, changes[..., None])[..., 0]
        held[1:, 0] += np.cumsum(held[:-1].sum(axis=1))
        instant_share = sum(term.weight for term in derivative.terms if isinstance(term, Caputo) and term.order == 1)
    coefficients = convolve(INTEGRAL, time_space, series[last][..., None])[..., 0] - held
    before = np.append(0, coefficients[:-1].sum(axis=1))
    return Outflux(
        trajectory, _at_own_degrees(trajectory, coefficients), before, instant_share * (initial_amount - initial)
    )


def _amounts(whole: Discretisation, trajectory: Trajectory, psi: Array) -> tuple[float, float, Array, Array]:
    """psi . b_0, and psi . M U at t = 0, on the kept steps, and at the ends of the steps before those."""
    comm = whole.unknowns.comm
    weights = np.pad(whole.system.pencil.mass(psi), (0, whole.unknowns.stored - psi.size))
    initial, coefficients, ends = (total(comm, local) for local in trajectory.tested(weights))
    return float(total(comm, psi @ whole.system.projected_load)), float(initial), coefficients, ends


def _at_own_degrees(trajectory: Trajectory, coefficients: Array) -> Array:
    """Their Radau projections to the degree of each kept step."""
    time_space = trajectory.time_space
    lowered = coefficients.copy()
    for row in np.flatnonzero(time_space.degrees[trajectory.kept] < time_space.degree):
        degree = int(time_space.degrees[trajectory.kept[row]])
        lowered[row] = padded(lower_degree(coefficients[row], degree), time_space.per_step)
    return lowered


def _adjoint_solutions(
    restricted: Discretisation, whole: Discretisation, inside: Leaving, outside: Leaving
) -> tuple[Array, Array, Array]:
    """psi, 1 - psi, and l - K^T psi at the prescribed unknowns.

    Behind a high conductance, psi is 1 to many digits, and it is its distance from 1 that counts. So that has a solve
    of its own, as the psi of all that is outside the part.
    """
    free = restricted.unknowns.free
    fixed = restricted.unknowns.fixed
    operator = whole.system.pencil.adjoint().operator
    solutions = np.array([inside.shares, outside.shares])
    functionals = np.array([inside.functional, outside.functional])
    solutions[:, free] = _solve_adjoint(restricted, (functionals - operator(solutions))[:, free])
    own, other = (functionals - operator(solutions))[:, fixed]
    return solutions[0], solutions[1], np.where(inside.shares[fixed] < 0.5, own, -other)


def _solve_adjoint(restricted: Discretisation, rights: Array) -> Array:
    """With a slight absorption, which counts as outside, so that a body which nothing drains has a solution too."""
    pencil = restricted.system.pencil.adjoint()
    free = restricted.unknowns.free
    if not pencil.comm.allreduce(bool(rights[0].any())):
        return np.array([np.zeros(free.size), np.ones(free.size)])
    pencil.settings = replace(pencil.settings, accuracy=_ADJOINT_ACCURACY)
    slowest = restricted.terms.slowest_frequencies(float(restricted.nodes[-1]))[0]
    absorbed = np.array([np.zeros(free.size), pencil.mass(np.ones(free.size))])
    for shift in _SHIFTS:
        blocks = [np.array([[1 / (shift * slowest)]])]
        with closing(BlockSolver(pencil, 2)) as solver, suppress(SolverError):
            equations = [BlockEquation(blocks, right[None]) for right in blocks[0] * rights + absorbed]
            return np.vstack([solver.solve(equation, None) for equation in equations])
    raise SolverError("the steady problem that gives this flux is too nearly singular; use the change of `integral`")


def _tested(load: DataLoad, vector: Array, time_space: TimeSpace) -> Array:
    """The product of a vector with the load, or with its prescribed values: shape (steps, q + 1). Collective."""
    data = load.data
    points = time_space.points
    if data.shapes is not None:
        return load.coefficients(points, time_space.degree) @ total(data.comm, data.shapes @ vector)
    by_step = [
        load.coefficients(points[step : step + 2], time_space.degree)[0] @ vector for step in range(time_space.steps)
    ]
    return total(data.comm, np.array(by_step))


def _tested_reaction(reaction: UflReaction, vector: Array, trajectory: Trajectory) -> Array:
    """At the Gauss points of each step, as the run took it. The result is this rank's share."""
    time_space = trajectory.time_space
    tested = np.zeros((time_space.steps, time_space.per_step))
    for step, degree in enumerate(time_space.degrees.tolist()):
        places = gauss(degree + 1)[0]
        reaction.times = time_space.points[step] + time_space.lengths[step] * places
        values = legendre(places, time_space.degree) @ trajectory.coefficients[step, :, : vector.size]
        tested[step, : degree + 1] = projector(degree + 1, degree) @ reaction.loads(values, None) @ vector
    return tested
