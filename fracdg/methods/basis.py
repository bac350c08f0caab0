"""A small basis in space, and the eigenproblem K phi = lambda M phi on it."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from fracdg import memory
from fracdg.arrays import Array
from fracdg.parallel import on_first_rank, total
from fracdg.spatial.system import System


@dataclass(frozen=True)
class Modes:
    eigenvalues: Array
    coordinates: Array
    """Shape (basis vectors, modes). The modes are orthonormal in L2."""
    loads: Array
    """Shape (modes, loads)."""


class Basis:
    """Vectors, with the mass matrix, the stiffness matrix and `loads` (loads, width) projected on them. Collective."""

    def __init__(self, system: System, loads: Array) -> None:
        self.system, self._load_vectors = system, loads
        self._storage = np.empty((0, system.width))
        self.size = 0
        self.last_image = np.zeros(system.width)
        """M times the newest vector."""
        self.mass, self._stiffness, self._loads = np.zeros((0, 0)), np.zeros((0, 0)), np.zeros((0, len(loads)))

    @property
    def vectors(self) -> Array:
        return self._storage[: self.size]

    def span_everything(self) -> None:
        system = self.system
        self.size = system.size
        self._storage = np.eye(system.size, system.width, -(system.comm.exscan(system.width) or 0))
        products = system.mass(self._storage), system.stiffness(self._storage), self._load_vectors
        self.mass, self._stiffness, self._loads = (total(system.comm, self._storage @ part.T) for part in products)

    def extend(self, vector: Array) -> bool:
        """Add the part of the vector that is orthogonal to the basis, if there is one."""
        system = self.system
        if self.size == system.size:
            return False
        by_mass = system.mass(vector)
        products = total(system.comm, np.append(self.vectors @ by_mass, vector @ by_mass))
        first = products[-1]
        for _ in range(3):
            before = products[-1]
            vector = vector - np.linalg.solve(self.mass, products[:-1]) @ self.vectors
            images = np.array([system.mass(vector), system.outflow(vector)])
            local = np.vstack([(images @ self.vectors.T).T, images @ vector])
            products, stiffness = total(system.comm, local).T
            if not products[-1] > 1e-26 * first:
                return False
            # The projected mass matrix is kept, so orthogonality need not be perfect.
            if products[-1] > 1e-10 * before:
                break
        norm = np.sqrt(products[-1])
        self.last_image = images[0] / norm
        scale = np.append(np.full(self.size, 1 / norm), 1 / norm**2)
        self._append(vector / norm, products * scale, stiffness * scale)
        return True

    def _append(self, vector: Array, mass: Array, stiffness: Array) -> None:
        system = self.system
        if self.size == len(self._storage):
            rows = min(2 * self.size or 64, system.size)
            way_out = "To make it fit, use more nodes or a coarser mesh."
            memory.require(system.comm, (self.size or 24) * 2 * system.width, "the basis of method='modal'", way_out)
            vectors, self._storage = self.vectors, np.empty((rows, system.width))
            self._storage[: self.size] = vectors
        self._storage[self.size] = vector
        self.size += 1
        self.mass, self._stiffness = _bordered(self.mass, mass), _bordered(self._stiffness, stiffness)
        self._loads = np.vstack([self._loads, total(system.comm, self._load_vectors @ vector)])

    def project(self, vector: Array) -> Array:
        """Its L2 products with the basis."""
        return total(self.system.comm, self.vectors @ self.system.mass(vector))

    def modes(self) -> Modes:
        return on_first_rank(self.system.comm, self._diagonalise)

    def _diagonalise(self) -> Modes:
        if not self.size:
            return Modes(np.zeros(0), np.zeros((0, 0)), self._loads)
        # Inverting about the middle of the spectrum keeps the digits of both its ends.
        shift = np.sqrt(self.system.lowest) * np.sqrt(self.system.highest)
        inverses, vectors = linalg.eigh(self.mass, self.mass + self._stiffness / shift, check_finite=False)
        inverses = np.clip(inverses, np.finfo(float).eps, 1)
        eigenvalues, coordinates = shift * (1 / inverses - 1), vectors / np.sqrt(inverses)
        if self.system.is_closed:
            eigenvalues[-1] = 0
        return Modes(eigenvalues, coordinates, coordinates.T @ self._loads)


def _bordered(matrix: Array, border: Array) -> Array:
    result = np.empty((border.size, border.size))
    result[:-1, :-1], result[-1], result[:, -1] = matrix, border, border
    return result
