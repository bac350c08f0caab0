"""A problem and the way to solve it, as plain data."""

from dataclasses import dataclass, replace

import numpy as np

from hard_problems.kernels import Distribution, Power, Relaxation
from hard_problems.meshes import Mesh
from hard_problems.signals import Signal


@dataclass(frozen=True)
class Shape:
    """Data in space that is linear on each cell, or a point mass, so that its load is exact.

    kind        values
    "constant"  a number
    "regions"   one for each region
    "affine"    the value at the origin, then the gradient
    "nodal"     one for each node
    "point"     the weight, then the barycentric coordinates in the cell with the number `cell`
    """

    kind: str
    values: np.ndarray
    cell: int | None = None

    def point(self, mesh):
        return self.values[1:] @ mesh.nodes[mesh.cells[self.cell]]


@dataclass(frozen=True)
class Term:
    """A shape times a signal. fracdg gets the signal as `stated` says.

    "constant"  not at all, since it is 1
    "function"  as the time part of a Separable, with no hint of its breaks
    "breaks"    the same, with its breaks in the Problem
    "series"    as a Series
    "general"   inside a function f(x, t), with no hint of its breaks
    """

    shape: Shape
    signal: Signal
    stated: str


@dataclass(frozen=True)
class Condition:
    """A "dirichlet", "flux", "robin" or "outflow" condition on a side. Without a term its data is zero."""

    side: int
    kind: str
    term: Term | None = None
    coefficient: float = 0.0
    flux: Term | None = None
    """What enters through a Robin side besides."""


@dataclass(frozen=True)
class Velocity:
    """offsets[region] + gradient x. With a gradient, fracdg gets it as a "function" or as "ufl"."""

    offsets: np.ndarray
    gradient: np.ndarray
    stated: str = "function"

    def at(self, corners, regions):
        """At the corners (simplices, corners, dimension) of simplices in these regions."""
        return self.offsets[regions, None] + corners @ self.gradient.T

    def scaled(self, rate, length):
        return replace(self, offsets=self.offsets * rate * length, gradient=self.gradient * rate)


@dataclass(frozen=True)
class Memory:
    """A term of the time derivative, with a weight for each region."""

    kernel: Power | Distribution | Relaxation
    weights: np.ndarray


@dataclass(frozen=True)
class Timing:
    """The requested times of `Adaptive` if there is a `tol`, and otherwise the nodes of a grid."""

    times: np.ndarray
    tol: float | None = None
    degree: int = 0
    method: str = "auto"

    @property
    def compared(self):
        """The times at which solutions are compared. Polynomials are also compared inside their steps."""
        if self.tol is not None:
            return self.times
        middles = (self.times[:-1] + self.times[1:]) / 2
        return np.concatenate([self.times[1:], middles]) if self.degree else self.times[1:]


@dataclass(frozen=True)
class Case:
    seed: int
    mesh: Mesh
    alpha: float | np.ndarray | None
    """A number, or one for each region, or None beside a `derivative`."""
    form: str
    diffusivity: np.ndarray
    """For each region a number or a tensor."""
    absorption: np.ndarray
    """For each region."""
    initial: Shape | None
    sources: tuple[Term, ...]
    boundary: tuple[Condition, ...]
    """Where two Dirichlet sides meet, the later one holds."""
    timing: Timing
    traits: tuple[str, ...] = ()
    """What makes it hard, in words."""
    capacity: np.ndarray | None = None
    """For each region."""
    velocity: Velocity | None = None
    coordinates: str = "cartesian"
    """A side on the axis has no condition."""
    derivative: tuple[Memory, ...] = ()
    initial_rate: Shape | None = None
    lumped: bool = False

    @property
    def terms(self):
        on_sides = [term for condition in self.boundary for term in (condition.term, condition.flux) if term]
        return [*self.sources, *on_sides]

    def with_terms(self, change):
        """The case with each source and boundary value changed."""
        boundary = tuple(
            replace(side, term=side.term and change(side.term), flux=side.flux and change(side.flux))
            for side in self.boundary
        )
        return replace(self, sources=tuple(map(change, self.sources)), boundary=boundary)

    def __str__(self):
        timing = self.timing
        goal = f"degree {timing.degree}" if timing.tol is None else f"Adaptive to {timing.tol:.1e}"
        positive = timing.times[timing.times > 0]
        alphas = [] if self.derivative else [f"{alpha:.3g}" for alpha in np.ravel(self.alpha)]
        memory = f"alpha {' '.join(alphas)}" if alphas else "derivative"
        words = [
            f"{self.mesh.dimension}D, {len(self.mesh.nodes)} nodes, {memory}, {self.form}",
            f"{goal}, {positive.size} times from {positive[0]:.1e} to {positive[-1]:.1e}, method {timing.method}",
            ", ".join(self.traits),
        ]
        return "; ".join(words)
