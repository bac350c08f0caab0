"""Sparse matrices as the discretisation hands them over, with what only their origin can tell.

Each is given by this rank's rows, with global column numbers. All have the same pattern.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy import sparse

from fracdg.algebra.equation import Operator
from fracdg.algebra.matrices import absolute_row_sums
from fracdg.algebra.unknowns import Unknowns
from fracdg.support.arrays import Array
from fracdg.support.parallel import total


@dataclass(frozen=True)
class Masses:
    """The mass matrix M, which holds the capacity."""

    rows: sparse.csr_array
    lower: Array
    """A diagonal matrix that is at most M."""
    upper: Array
    """One that is at least M."""
    inner_product: sparse.csr_array | None = None
    """The matrix of L2, if that is not M."""
    capacity: tuple[float, float] = (1.0, 1.0)
    """M lies between these multiples of it."""
    parts: Sequence[sparse.csr_array] = ()
    """If the time derivative has terms with different weights in space: their matrices M_r, whose sum is M."""
    shares: Array = field(default_factory=lambda: np.ones((2, 1)))
    """M_r lies between shares[0, r] M and shares[1, r] M."""


@dataclass(frozen=True)
class Drift:
    """The matrix C of the flow, which is not symmetric."""

    rows: sparse.csr_array
    transposed: sparse.csr_array
    column_sums: Array
    """What leaves the free unknowns, without the rounding errors of the flow between them."""


@dataclass
class Assembled:
    """The operator in space is K + C, with the symmetric stiffness matrix K."""

    unknowns: Unknowns
    masses: Masses
    stiffness: sparse.csr_array
    row_sums: Array
    """Those of K, without the rounding errors of the diffusion term."""
    least_eigenvalue: float
    """A lower bound for K phi = lambda M phi, which is often 0."""
    is_closed: bool
    """Whether the columns of K + C sum to zero, so that the amount is conserved."""
    dimension: int
    space_degree: int
    drift: Drift | None = None
    stiffness_product: Operator | None = None
    """A more accurate way to multiply by K than its entries allow, if one is needed."""
    points: Callable[[], Array] | None = None
    """The places (axes, owned) of the unknowns, if a line of them separates the mesh. They only guide an ordering."""

    @cached_property
    def greatest_eigenvalue(self) -> float:
        """An upper bound of the moduli, by Gershgorin's theorem. Collective."""
        sums = absolute_row_sums(self.stiffness)
        if self.drift is not None:
            sums += np.maximum(absolute_row_sums(self.drift.rows), absolute_row_sums(self.drift.transposed))
        return float(total(self.unknowns.comm, (sums / self.masses.lower).max(initial=0), MPI.MAX))

    @cached_property
    def rounding(self) -> Callable[[float], float]:
        """From the slowest frequency of a run to the share by which rounding in K and C can change it. Collective."""
        least_capacity, greatest_capacity = self.masses.capacity
        leak = float(np.finfo(float).eps) * self.greatest_eigenvalue * (greatest_capacity / least_capacity) ** 0.5
        # A converging flow can hold an amount back for far longer than diffusion alone.
        lowest = self.least_eigenvalue if self.drift is None else 0
        return lambda slowest_frequency: leak / (slowest_frequency + lowest)
