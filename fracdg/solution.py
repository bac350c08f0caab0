"""What `solve` returns."""

import hashlib
import os
from typing import Any

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike

from fracdg.data import SpaceData
from fracdg.fluxes import Origin, Outflux, counts_store, outflux
from fracdg.integrals import total_weight
from fracdg.io.series import write_series
from fracdg.parts import WHOLE_BOUNDARY, Part, part_facets
from fracdg.problem import Problem
from fracdg.sampling import Sampling
from fracdg.spatial.geometry import Geometry
from fracdg.spatial.points import locate_shared
from fracdg.spatial.spaces import lagrange_space
from fracdg.stats import Stats
from fracdg.summaries import solution_summary
from fracdg.support import checks
from fracdg.support.arrays import Array
from fracdg.support.parallel import together, total
from fracdg.temporal.grid import TimeSpace
from fracdg.temporal.scanning import Features
from fracdg.temporal.trajectory import Trajectory


class Solution:
    """The result of `solve`. Every method is collective, and numbers come back equal on all ranks.

    Attributes:
        times: the times that were kept.
        stats: what the run did.
        problem: the object that was passed to `solve`. What is assigned to it later does not reach the solution.

    Example:
        The value at a point over time, and the field at the end::

            curve = solution.probe([0.5])[:, 0]
            u = solution.at(solution.times[-1])
    """

    def __init__(
        self,
        problem: Problem,
        space: fem.FunctionSpace,
        trajectory: Trajectory,
        times: Array,
        stats: Stats,
        origin: Origin | None = None,
        sampling: Sampling | None = None,
    ) -> None:
        self.problem = problem
        self.stats = stats
        self.times = times.copy()
        self.times.flags.writeable = False
        self._solved = problem
        self._origin = origin
        self._outfluxes: dict[tuple[bytes, bool], Outflux] = {}
        self._space = space
        self._sampling = sampling or Sampling(space)
        self._trajectory = trajectory
        self._comm = problem.mesh.comm
        self._elements = lagrange_space(space.mesh, space.ufl_element().degree)

    def at(self, t: float) -> fem.Function:
        """u as a new DOLFINx Function.

        Args:
            t: a time that was kept. At a node u is the limit from the left, and at 0 the projected initial value.
        """
        function = self._elements.new_function()
        with together(self._comm):
            function.x.array[:] = self._trajectory.values(checks.real("t", t), "t")
        return function

    def probe(self, points: ArrayLike, times: ArrayLike | None = None) -> Array:
        """The values of u, of shape (times, points).

        Args:
            points: shape (n, dimension), or one point.
            times: by default all that were kept.
        """
        with together(self._comm):
            x = self._points(points)
            chosen = self._times(times)
        located = locate_shared(self._sampling.locator, x, "points")
        matrix = located.matrix(self._space)
        columns = np.unique(matrix.indices)
        with together(self._comm):
            values = self._trajectory.functionals(columns, matrix[:, columns].T, chosen, "times")
        return self._comm.bcast(np.ascontiguousarray(located.send_back(values.T).T))

    def integral(
        self, times: ArrayLike | None = None, *, region: str | int | None = None, weight: SpaceData = 1
    ) -> Array:
        """The integral of weight times u at each time. In cylindrical or spherical coordinates, over the whole body.

        Args:
            times: by default all that were kept.
            region: the name or the number of a group of cells. By default the whole domain.
            weight: data in space. With `problem.capacity`, the integral is the amount.
        """
        return self._integral(times, self._sampling.weights(self._solved, region, weight))

    def mean(self, times: ArrayLike | None = None, *, region: str | int | None = None, weight: SpaceData = 1) -> Array:
        """`integral`, over the integral of the weight. It takes the same arguments."""
        weights = self._sampling.weights(self._solved, region, weight)
        return self._integral(times, weights) / total_weight(self._comm, weights)

    def flux(
        self,
        part: Part | None = None,
        times: ArrayLike | None = None,
        *,
        cumulative: bool = False,
        with_store: bool | None = None,
    ) -> Array:
        """The rate at which the amount, the integral of capacity times u, leaves through the boundary at each time.

        It comes from the discrete balance and includes the memory, so it is not -diffusivity du/dn unless alpha = 1.
        The first call for a part costs about one steady solve.

        Args:
            part: the name or the number of a group of facets, or a marker f(x) -> bool. By default the whole boundary.
            times: by default all that were kept. At t = 0, the rate is that at the start of the first step.
            cumulative: if true, all that has left of the initial data and the sources so far. That includes what a
                Dirichlet condition takes at t = 0 from initial data that does not fit it.
            with_store: in the Caputo form, the memory may be a store that follows u, such as immobile water. If true,
                the amount includes it, so the flux is that of diffusion and flow, as a measurement would find it. That
                needs every step. None acts as false, but warns if `derivative` has several terms.
        """
        assert self._origin is not None
        with together(self._comm):
            chosen = self._times(times)
            self._trajectory.locate(chosen, "times")
            with_store = counts_store(self._solved, with_store)
        facets = part_facets(self._solved.domain, WHOLE_BOUNDARY if part is None else part, "part", "part")
        key = self._comm.allreduce(hashlib.sha256(facets.astype(np.int64).tobytes()).digest()), with_store
        if key not in self._outfluxes:
            self._outfluxes[key] = outflux(self._origin, self._trajectory, facets, with_store)
        found = self._outfluxes[key]
        with together(self._comm):
            return found.cumulative(chosen) if cumulative else found.rate(chosen)

    def write(self, path: str | os.PathLike[str], times: ArrayLike | None = None) -> None:
        """Save u as a time series for ParaView. Each rank writes its own part.

        Args:
            path: its suffix chooses the format: .xdmf (values at the mesh's nodes), or .bp or .pvd (u at its full
                degree). An earlier result is replaced only when the new one is complete.
            times: by default all that were kept.
        """
        write_series(path, self._space, self._rising(times), self.at)

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        times: ArrayLike | None = None,
        *,
        kind: str | None = None,
        title: str | None = None,
        limits: tuple[float, float] | None = None,
        through: ArrayLike | None = None,
        backend: str = "auto",
    ) -> Any:
        """Draw u, or animate it. Rank 0 draws, and needs no screen.

        Args:
            path: a .png, .jpg, .pdf or .svg file, or a .gif for an animation. Without one, rank 0 gets the Matplotlib
                figure or the PyVista plotter, and the others None.
            times: by default a selection of the kept times. A still picture in 2D or 3D has the last, or one panel
                for each that is given.
            kind: "profiles" (the default) or the x-t "surface" in 1D, "field" in 2D, and "slices" in 3D.
            title: the heading.
            limits: the ends of the scale of u.
            through: the point through which the slices pass, by default the centre.
            backend: "pyvista", "matplotlib", or "auto" for PyVista in 2D and 3D wherever it can draw.
        """
        from fracdg.pictures.plot import plot_series  # Most runs draw nothing, and should not pay for the import.

        chosen = None if times is None else self._rising(times)
        style = {"kind": kind, "title": title, "limits": limits, "through": through, "backend": backend}
        return plot_series(self._space, self.times, self.at, path=path, times=chosen, **style)

    def _integral(self, times: Any, weights: Array) -> Array:
        with together(self._comm):
            local = self._trajectory.functionals(slice(weights.size), weights[:, None], self._times(times), "times")
        return total(self._comm, local[:, 0])

    def _times(self, times: Any) -> Array:
        return self.times if times is None else checks.time_list("times", times)

    def _rising(self, times: Any) -> Array:
        """Distinct times in order, all of which `at` can give. Collective."""
        with together(self._comm):
            chosen = np.unique(self._times(times))
            self._trajectory.locate(chosen, "times")
        return chosen

    def _points(self, points: Any) -> Array:
        x = checks.reals("points", points)
        dimension = self._space.mesh.geometry.dim
        if x.ndim < 2 and dimension in (1, x.size):
            x = x.reshape(-1, dimension)
        if x.ndim != 2 or x.shape[1] not in (dimension, 3):
            raise ValueError(f"points must have shape (n, {dimension}), got {x.shape}")
        return x

    def __repr__(self) -> str:
        stats = self.stats
        return (
            f"<Solution by {stats.method!r}: {stats.unknowns} unknowns, {stats.steps} steps, {self.times.size} times>"
        )

    def _repr_markdown_(self) -> str:
        return solution_summary(self.stats, self.times)


def discrete_parts(solution: Solution) -> tuple[fem.FunctionSpace, Geometry, Trajectory]:
    """What a solution is made of, for the rest of fracdg."""
    return solution._space, solution._sampling.geometry, solution._trajectory


def solved_problem(solution: Solution) -> Problem:
    """The problem as it was when it was solved."""
    return solution._solved


def steps_of(solution: Solution) -> tuple[TimeSpace, Features]:
    """With their degrees, and the features of the data that they were chosen for."""
    assert solution._origin is not None
    return solution._trajectory.time_space, solution._origin.features
