"""States a case to fracdg through its public interface, and solves it."""

from functools import partial

from mpi4py import MPI  # noqa: F401  (must be loaded before DOLFINx)

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

import fracdg
from hard_problems.comparison import Result
from hard_problems.kernels import Distribution, Power


def solve_case(case, comm):
    """Collective. A SolverError is a result; any other error is raised."""
    return result_of(attempt(state(case, comm), case.timing), case, comm)


def attempt(problem, timing, reuse=None):
    """The solution, or the SolverError. Collective."""
    grid = fracdg.TimeGrid(timing.times) if timing.tol is None else fracdg.Adaptive(timing.times, timing.tol)
    try:
        return fracdg.solve(problem, grid, method=timing.method, time_degree=timing.degree, progress=False, reuse=reuse)
    except fracdg.SolverError as error:
        return error


def result_of(solution, case, comm):
    """What `attempt` gave, as plain data. Collective."""
    if isinstance(solution, fracdg.SolverError):
        return Result(refusal=str(solution))
    timing = case.timing
    first = solution.at(timing.compared[0])
    nodes = _node_numbers(first.function_space)
    local = np.stack([solution.at(t).x.array.copy() for t in timing.compared], axis=1)
    values = np.full((len(case.mesh.nodes), timing.compared.size), np.nan)
    for numbers, part in comm.allgather((nodes, local)):
        values[numbers] = part
    return Result(values, {name: value for name, value in solution.stats.items() if name not in ("grid", "degrees")})


def state(case, comm):
    """The `fracdg.Problem`. Collective."""
    return state_on(case, make_domain(case.mesh, comm))


def state_on(case, domain, state_shape=None):
    """The problem on a domain that is at hand. `state_shape` takes the place of `in_space`. Collective."""
    state_shape = partial(state_shape or in_space, mesh=case.mesh, domain=domain)
    arguments = {"diffusivity": _by_region(case.diffusivity)}
    if case.absorption.any():
        arguments["absorption"] = _by_region(case.absorption)
    if case.initial is not None:
        arguments["initial"] = state_shape(case.initial)
    if case.sources:
        sources = [_in_space_and_time(term, state_shape) for term in case.sources]
        arguments["source"] = sum(sources[1:], sources[0])
    breaks = [t for term in case.terms if term.stated == "breaks" for t in term.signal.times[1:-1]]
    if breaks:
        arguments["breaks"] = np.unique(breaks)

    boundary = {}
    for condition in case.boundary:
        value = 0.0 if condition.term is None else _in_space_and_time(condition.term, state_shape)
        if condition.kind == "outflow":
            boundary[condition.side] = fracdg.Outflow()
        elif condition.flux is not None:
            flux = _in_space_and_time(condition.flux, state_shape)
            boundary[condition.side] = fracdg.Robin(condition.coefficient, value, flux=flux)
        elif condition.kind == "robin":
            boundary[condition.side] = fracdg.Robin(condition.coefficient, value)
        else:
            boundary[condition.side] = fracdg.Dirichlet(value) if condition.kind == "dirichlet" else fracdg.Flux(value)
    first = next(iter(boundary.values()))
    if all(condition == first for condition in boundary.values()):
        boundary = first
    return fracdg.Problem(domain, boundary=boundary, **arguments, **_model(case, domain))


def _model(case, domain):
    """The arguments for the time derivative, and for what goes beyond plain subdiffusion."""
    if case.derivative:
        terms = [_memory(term) for term in case.derivative]
        arguments = {"derivative": sum(terms[1:], terms[0])}
    else:
        arguments = {"alpha": _by_region(np.atleast_1d(case.alpha)), "form": case.form}
    if case.capacity is not None:
        arguments["capacity"] = _by_region(case.capacity)
    if case.velocity is not None:
        arguments["velocity"] = _velocity(case.velocity, domain)
    if case.coordinates != "cartesian":
        arguments["coordinates"] = case.coordinates
    if case.initial_rate is not None:
        arguments["initial_rate"] = in_space(case.initial_rate, case.mesh, domain)
    if case.lumped:
        arguments["lumped"] = True
    return arguments


def _memory(term):
    kernel = term.kernel
    weight = _by_region(term.weights)
    if isinstance(kernel, Power):
        return fracdg.Caputo(kernel.order, weight=weight, tempering=kernel.tempering)
    if isinstance(kernel, Distribution):
        return fracdg.DistributedOrder(1.0 if kernel == Distribution() else kernel.density, weight=weight)
    return fracdg.Exchange(kernel.rate, weight=weight)


def _velocity(velocity, domain):
    offsets, gradient = velocity.offsets, velocity.gradient
    dimension = len(gradient)
    if not gradient.any():
        return _by_region(offsets[:, 0] if dimension == 1 else offsets)
    if velocity.stated == "ufl":
        x = ufl.SpatialCoordinate(domain.mesh)
        return fem.Constant(domain.mesh, offsets[0]) + ufl.dot(fem.Constant(domain.mesh, gradient), x)
    if dimension == 1:
        return lambda x: offsets[0, 0] + gradient[0, 0] * x[0]
    return lambda x: offsets[0][:, None] + gradient @ x[:dimension]


def make_domain(mesh, comm):
    """Collective."""
    dimension = mesh.dimension
    cell = ["interval", "triangle", "tetrahedron"][dimension - 1]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    share = slice(None) if comm.rank == 0 else slice(0)
    made = meshes.create_mesh(comm, cells=mesh.cells[share].astype(np.int64), x=mesh.nodes[share], e=element)
    return tagged(made, mesh)


def tagged(made, mesh):
    """The DOLFINx mesh `made` as a Domain with the regions and the sides of `mesh`. Collective."""
    dimension = mesh.dimension
    topology = made.topology
    regions = mesh.regions[topology.original_cell_index].astype(np.int32)
    cell_tags = meshes.meshtags(made, dimension, np.arange(regions.size, dtype=np.int32), regions)

    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    # In 1D, DOLFINx also lists the vertices between ranks as exterior. Those get no tag.
    facets = meshes.exterior_facet_indices(topology)
    corners = made.geometry.input_global_indices[meshes.entities_to_geometry(made, dimension - 1, facets)]
    side_of = dict(zip(map(tuple, mesh.facets), mesh.sides, strict=True))
    sides = np.array([side_of.get(tuple(sorted(facet)), -1) for facet in corners], np.int32)
    return fracdg.Domain(made, cell_tags, meshes.meshtags(made, dimension - 1, facets[sides >= 0], sides[sides >= 0]))


def _node_numbers(space):
    """The case's number of each of this rank's unknowns."""
    geometry = space.mesh.geometry
    index_map = space.dofmap.index_map
    numbers = np.empty(index_map.size_local + index_map.num_ghosts, int)
    cells = geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap
    numbers[space.dofmap.list] = geometry.input_global_indices[cells]
    return numbers


def _by_region(values):
    return values[0].tolist() if (values == values[0]).all() else dict(enumerate(values.tolist()))


def cellwise(values, mesh, domain):
    """A Function with a number, a vector or a tensor for each region."""
    function = fem.Function(fem.functionspace(domain.mesh, ("DG", 0, values.shape[1:])))
    regions = mesh.regions[domain.mesh.topology.original_cell_index]
    by_cell = function.x.array.reshape(regions.size, *values.shape[1:])
    by_cell[function.function_space.dofmap.list[:, 0]] = values[regions]
    return function


def in_space(shape, mesh, domain):
    if shape.kind == "constant":
        return float(shape.values)
    if shape.kind == "regions":
        return _by_region(shape.values)
    if shape.kind == "affine":
        return lambda x: shape.values[0] + shape.values[1:] @ x[: shape.values.size - 1]
    if shape.kind == "point":
        return fracdg.PointMass(shape.point(mesh), shape.values[0])
    function = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    function.x.array[:] = shape.values[_node_numbers(function.function_space)]
    return function


def _in_space_and_time(term, state_shape):
    space = state_shape(term.shape)
    signal = term.signal
    if term.stated == "general":
        return lambda x, t: space(x) * signal(t)
    if term.stated == "series":
        return fracdg.Separable(space, fracdg.Series(signal.times, signal.values, kind=signal.kind))
    return fracdg.Separable(space, 1.0 if term.stated == "constant" else signal)
