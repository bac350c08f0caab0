"""Reading the keys `output.integrals`, `output.means` and `output.fluxes`: numbers that are reported over time."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from fracdg import Problem, Solution
from fracdg.cases.boundaries import read_part
from fracdg.cases.data import DataReader
from fracdg.cases.domains import group_key
from fracdg.cases.entries import Entry
from fracdg.data import SpaceData
from fracdg.domain import find_group
from fracdg.fluxes import counts_store, require_balance
from fracdg.integrals import integration_weights, total_weight
from fracdg.parts import part_facets
from fracdg.spatial.geometry import Geometry
from fracdg.spatial.spaces import lagrange_space
from fracdg.support.arrays import Array

# The method of `Solution` for each table of [output], in the order of the columns.
_METHODS = {"integrals": "integral", "means": "mean", "fluxes": "flux"}


@dataclass(frozen=True)
class Quantity:
    """A column of the results, which a method of `Solution` gives."""

    name: str
    key: str
    """The key that asks for it, for messages."""
    method: str
    """One of "integral", "mean" and "flux"."""
    arguments: dict[str, Any]

    def values(self, solution: Solution, times: Array) -> Array:
        """One number for each time. Collective."""
        return getattr(solution, self.method)(times=times, **self.arguments)


def read_quantities(
    output: Entry, problem: Problem, data: DataReader, probe_names: Collection[str], checks_mesh: bool = True
) -> list[Quantity]:
    """The integrals, the means and the fluxes of the table [output], checked as far as needs no solve. Collective.

    Unless it `checks_mesh`, the checks that visit all cells or facets are left to the methods of `Solution`.
    """
    _check_tables(output)
    taken = {name.strip() for name in probe_names}
    quantities = []
    for table, method in _METHODS.items():
        for name, entry in output[table].table().items():
            if name.strip() in ("t", ""):
                raise ValueError(f"{entry.key}: a column needs a name, and one other than t, which is the first column")
            if name.strip() in taken:
                raise ValueError(f"{entry.key}: the output already has a column named {name.strip()!r}")
            taken.add(name.strip())
            if method == "flux":
                arguments = _flux_arguments(entry, problem, data, checks_mesh)
            else:
                arguments = _integral_arguments(entry, problem, data, method == "mean", checks_mesh)
            quantities.append(Quantity(name, entry.key, method, arguments))
    return quantities


def quantity_names(output: Entry) -> list[str]:
    """The names of the quantities, in the order of `read_quantities`."""
    _check_tables(output)
    return [name for table in _METHODS for name in output[table].table()]


def _check_tables(output: Entry) -> None:
    for table in _METHODS:
        if output[table].is_given and not output[table].is_table:
            output[table].refuse("a table by name, such as { all = {} }")


def _integral_arguments(
    entry: Entry, problem: Problem, data: DataReader, is_mean: bool, checks_mesh: bool
) -> dict[str, Any]:
    """From a region, or a table with the optional keys `region` and `weight`."""
    if entry.is_table:
        entry.check_keys(("region", "weight"))
    place = entry["region"] if entry.is_table else entry
    region = None
    if place.is_given:
        region = group_key(place, _label(place, "the name or the number of a region"), problem.domain)
        if checks_mesh:
            find_group(problem.domain, region, problem.mesh.topology.dim, place.key)

    weight: SpaceData = 1.0
    if entry["weight"].value == "capacity":
        weight = problem.capacity
        if "capacity" in entry.constants and weight != entry.constants["capacity"]:
            raise ValueError(f"{entry['weight'].key} may mean the key capacity or the parameter; rename the parameter")
    elif entry["weight"].is_given:
        weight = data.coefficient(entry["weight"])
        if checks_mesh:
            with entry.key_in_errors():
                _check_weight(problem, region, weight, is_mean)
    return {"region": region, "weight": weight}


def _check_weight(problem: Problem, region: str | int | None, weight: SpaceData, is_mean: bool) -> None:
    """Integrate the weight once, which refuses one that is not finite or not integrable."""
    mesh = problem.mesh
    space = lagrange_space(mesh, problem.space_degree).function_space
    weights = integration_weights(problem, space, Geometry(mesh), region, weight)
    if is_mean:
        total_weight(mesh.comm, weights)


def _flux_arguments(entry: Entry, problem: Problem, data: DataReader, checks_mesh: bool) -> dict[str, Any]:
    """From a part, or a table with the optional keys `part`, `cumulative` and `with_store`."""
    with entry.key_in_errors():
        require_balance(problem)
    if entry.is_table:
        entry.check_keys(("part", "cumulative", "with_store"))
    place = entry["part"] if entry.is_table else entry
    part = None
    if place.is_given:
        part = read_part(data, _label(place, "the name or the number of a part, or a comparison in quotes"), place)
        if checks_mesh:
            part_facets(problem.domain, part, place.key, place.key)
    with_store = entry["with_store"].boolean() if entry["with_store"].is_given else None
    with entry.key_in_errors():
        with_store = counts_store(problem, with_store)
    cumulative = entry["cumulative"].is_given and entry["cumulative"].boolean()
    return {"part": part, "cumulative": cumulative, "with_store": with_store}


def _label(entry: Entry, expected: str) -> str:
    """The name or the number of a group as text, which is how the keys of tables give them."""
    if isinstance(entry.value, bool) or not isinstance(entry.value, str | int):
        entry.refuse(expected)
    return str(entry.value)
