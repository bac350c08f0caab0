"""Adaptive integrals of rough data over simplices.

Each piece goes down a ladder until a check holds: a high-order rule; rules that crowd towards singular
vertices, edges and faces; a cut along a flat break; subdivision. A decision depends on the piece's own
cell and on global figures only, so the result does not depend on how the mesh is partitioned.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from fracdg.arrays import Array
from fracdg.quadrature import rules
from fracdg.quadrature.cutting import cut
from fracdg.quadrature.line import STRONGEST_EXPONENT
from fracdg.quadrature.pieces import PieceIntegrand, Pieces, sample

ROUGHNESS = 3e-4
"""A rule is trusted where its samples are this close to a polynomial; its error is then far smaller."""

_TOLERANCE = 1e-5
_JOIN_LEVELS = ((11, 3), (14, 5), (18, 10), (24, 20))
_SPACINGS = (1 / 2, 7 / 20, 1 / 4)
_DEEPEST = 44
_PIECES_IN_ALL = 2**19  # on one level of subdivision, unless that leaves a cell fewer than _PIECES_IN_CELL
_PIECES_IN_CELL = 64

Level = Callable[[Pieces], tuple[Array, Array]]
"""A rule applied to pieces: its barycentric points (p, dimension + 1) and the weighted values (n, p)."""


class SimplexIntegrator:
    """Adds the integrals of `f` to `result` (owners, basis functions).

    `scale` (owners,) is the size of f that errors are measured against, and `degree` that of the basis.
    """

    def __init__(self, f: PieceIntegrand, result: Array, scale: Array, degree: int) -> None:
        self.f, self.result, self.scale, self.degree = f, result, scale, degree

    def settle(self, pieces: Pieces) -> Pieces:
        """Integrate the pieces that are smooth, or singular only on their own boundary; return the others."""
        done, moments = self._attempt(pieces)
        np.add.at(self.result, pieces.owner[done], moments[done])
        return pieces[~done]

    def refine(self, pieces: Pieces, count_on_all_ranks: int) -> None:
        """Integrate what `settle` has left. A curved break gets as many pieces as the budget allows."""
        budget = max(_PIECES_IN_CELL, _PIECES_IN_ALL // max(count_on_all_ranks, 1))
        most_split = budget / 2**pieces.dimension
        threshold = 3 * _TOLERANCE * self.scale
        pieces = self._settle_by_cutting(pieces)
        for depth in range(_DEEPEST):
            if not len(pieces):
                return
            pieces = pieces.subdivided()
            error, moments = self._apply_checked(pieces, 2 * self.degree + 2)
            rough = error > threshold[pieces.owner]
            crowded = self._by_owner(pieces, rough) > most_split
            threshold[crowded] = np.maximum(threshold, self._by_owner(pieces, error) / most_split)[crowded]
            rough = error > threshold[pieces.owner]
            if depth == _DEEPEST - 1:
                self._reject_unresolved(pieces[error > 1e-3 * self.scale[pieces.owner]])
                rough[:] = False
            np.add.at(self.result, pieces.owner[~rough], moments[~rough])
            pieces = pieces[rough]
            if depth < 3:
                # Where two flat breaks meet, most children see only one of them.
                few = (self._by_owner(pieces, np.ones(len(pieces))) * 200 < budget)[pieces.owner]
                pieces = pieces[~few] + self._settle_by_cutting(self.settle(pieces[few]))

    def _by_owner(self, pieces: Pieces, values: Array) -> Array:
        return np.bincount(pieces.owner, values, len(self.scale))

    def _reject_unresolved(self, pieces: Pieces) -> None:
        if len(pieces):
            place = self.f.describe(pieces, np.eye(pieces.dimension + 1)[0])
            raise ValueError(f"{self.f.name} is not integrable near {place}, or too nearly so to be resolved")

    def _settle_by_cutting(self, pieces: Pieces) -> Pieces:
        if not len(pieces):
            return pieces
        parts, source = cut(self.f, pieces, self.scale[pieces.owner])
        done, moments = self._attempt(parts)
        settled = np.zeros(len(pieces), bool)
        settled[source] = True
        settled[source[~done]] = False
        np.add.at(self.result, parts.owner[settled[source]], moments[settled[source]])
        return pieces[~settled]

    def _attempt(self, pieces: Pieces) -> tuple[Array, Array]:
        """Which pieces a single rule can integrate, and their moments."""
        error, moments = self._apply_checked(pieces, 2 * self.degree + 6)
        done = error <= ROUGHNESS * self.scale[pieces.owner] * np.sqrt(pieces.share)
        rough = np.flatnonzero(~done)
        singular = self._singular_vertices(pieces[rough])
        order = np.argsort(~singular, axis=1, kind="stable")
        corners = np.take_along_axis(pieces.corners[rough], order[..., None], axis=1)
        ordered = Pieces(pieces.owner[rough], corners, pieces.share[rough])
        count = singular.sum(axis=1)

        def climb(which: Array, levels: Iterable[Level]) -> None:
            done[rough[which]], moments[rough[which]] = self._converge(ordered[which], levels)

        for vertices in range(1, pieces.dimension + 1):
            climb(count == vertices, (partial(self._join, vertices, *level) for level in _JOIN_LEVELS))
        climb((count > 0) & ~done[rough], (partial(self._double_exponential, spacing) for spacing in _SPACINGS))
        return done, moments

    def _apply_checked(self, pieces: Pieces, degree: int) -> tuple[Array, Array]:
        rule = rules.checked_rule(rules.SIMPLICES[pieces.dimension], degree)
        points = rules.barycentric(rule.points)
        error, moments = np.empty(len(pieces)), np.empty((len(pieces), self.result.shape[1]))
        for chunk in pieces.chunks(len(points)):
            values = self.f.values(pieces[chunk], points)
            if not np.isfinite(values).all():
                values = self._without_poles(pieces[chunk], points, values)
            error[chunk] = rule.roughness(values) * pieces.share[chunk]
            moments[chunk] = self.f.moments(pieces[chunk], points, values * rule.weights)
        return error, moments

    def _without_poles(self, pieces: Pieces, points: Array, values: Array) -> Array:
        """A sample that is not finite is fine if one beside it is. Zero in place of a pole makes the piece rough."""
        generic = np.sqrt([2, 3, 5, 7][: pieces.dimension + 1])
        beside = self.f.values(pieces, points + 1e-4 * (generic / generic.sum() - points))
        piece, point = np.nonzero(~np.isfinite(values) & ~np.isfinite(beside) & (pieces.share > 1e-9)[:, None])
        if piece.size:
            kind = "NaN" if np.isnan(values[piece[0], point[0]]) else "infinite"
            place = self.f.describe(pieces[piece], points[point[0]])
            raise ValueError(f"{self.f.name} is {kind} near {place}, and not only at one point")
        return np.nan_to_num(np.where(np.isnan(values), beside, values), nan=0, posinf=0, neginf=0)

    def _singular_vertices(self, pieces: Pieces) -> Array:
        """Where f changes more slowly than the distance on the way to a vertex: shape (n, dimension + 1)."""
        vertices = np.eye(pieces.dimension + 1)
        points = vertices + np.array([1e-4, 1e-6, 1e-8])[:, None, None] * (vertices.mean(axis=0) - vertices)
        values = sample(self.f, pieces, points.reshape(-1, len(vertices))).reshape(len(pieces), 3, len(vertices))
        outer, inner = np.abs(np.diff(np.nan_to_num(values, posinf=1e150, neginf=-1e150), axis=1)).transpose(1, 0, 2)
        return inner > 0.03 * outer + 1e-12 * self.scale[pieces.owner, None]

    def _converge(self, pieces: Pieces, levels: Iterable[Level]) -> tuple[Array, Array]:
        """Apply ever finer rules until two in a row agree."""
        done, moments = np.zeros(len(pieces), bool), np.zeros((len(pieces), self.result.shape[1]))
        previous = np.full(pieces.corners.shape[:2], np.inf)
        for level in levels:
            live = np.flatnonzero(~done)
            if not live.size:
                break
            for chunk in pieces[live].chunks(len(level(pieces[:0])[0])):
                which = live[chunk]
                points, weighted = level(pieces[which])
                means = weighted @ points
                change = np.abs(means - previous[which]).sum(axis=1) * np.sqrt(pieces.share[which])
                previous[which] = means
                agree = change <= 3 * _TOLERANCE * self.scale[pieces.owner[which]]
                done[which] = agree
                moments[which[agree]] = self.f.moments(pieces[which[agree]], points, weighted[agree])
        return done, moments

    def _values_off_poles(self, pieces: Pieces, points: Array) -> Array:
        """For points so close to the boundary that rounding may put them on it."""
        values = self.f.values(pieces, points) if len(pieces) else np.zeros((0, len(points)))
        return values if np.isfinite(values).all() else np.nan_to_num(values, nan=0, posinf=0, neginf=0)

    def _join(self, vertices: int, radii: int, degree: int, pieces: Pieces) -> tuple[Array, Array]:
        points, weights = rules.join_rule(pieces.dimension, vertices, radii + self.degree, degree + self.degree - 1)
        points = points.reshape(weights.size, -1)
        values = self._values_off_poles(pieces, points).reshape(-1, *weights.shape)
        tail = np.abs(values[:, -2:])

        def powers(inner: Array, outer: Array) -> Array:
            ratio = np.divide(inner, outer, out=np.ones_like(inner), where=(inner > 0) & (outer > 0))
            return np.log(ratio) / np.log(rules.JOIN_TAIL[0] / rules.JOIN_TAIL[1]) + pieces.dimension - vertices

        # A single ray may run inside a singular sheet, where rounding decides its samples.
        hopeless = (powers(tail[:, 0], tail[:, 1]) < STRONGEST_EXPONENT).all(axis=1)
        if hopeless.any():
            raise ValueError(f"{self.f.name} is not integrable near {self.f.describe(pieces[hopeless], points[-1])}")
        power = powers(*(tail @ weights[-2]).T)
        weighted = values * weights
        weighted[:, -2] /= np.where(power < STRONGEST_EXPONENT, np.nan, 1 + power)[:, None]
        return points, weighted.reshape(-1, weights.size)

    def _double_exponential(self, spacing: float, pieces: Pieces) -> tuple[Array, Array]:
        points, weights = rules.double_exponential_rule(pieces.dimension, spacing)
        return points, self._values_off_poles(pieces, points) * weights
