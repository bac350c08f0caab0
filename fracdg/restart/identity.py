"""What tells one run from another. Functions cannot be compared, so their effect on the discrete system is."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from fracdg.arrays import Array
from fracdg.parallel import total
from fracdg.restart.file import Snapshot, State
from fracdg.spatial.loads import Loads
from fracdg.spatial.reaction import Reaction
from fracdg.spatial.system import System

_TOLERANCE = 1e-9
_STREAMED_TOLERANCE = 1e-4  # its quadrature varies with the partition
_STREAMED_TIMES = 16
_GOLDEN = (5**0.5 - 1) / 2
_CAUSES = {
    "mass": "the mesh",
    "stiffness": "diffusivity, absorption or a Robin coefficient",
    "initial": "initial",
    "rate": "source or a flux",
    "memory": "source, a flux or an ambient value",
    "boundary": "a Dirichlet value",
    "reaction": "reaction",
}


class Identity:
    """`settings` are the plain arguments of the run, and `nodes` the times that show its data. Collective."""

    def __init__(
        self,
        system: System,
        loads: Loads,
        reaction: Reaction | None,
        keys: Array,
        nodes: Array,
        settings: Mapping[str, Any],
    ) -> None:
        self._system, self._tolerance = system, _STREAMED_TOLERANCE if loads.streamed else _TOLERANCE
        noise = ((keys[: system.width] >> np.uint64(12)) + 0.5) / 2**52
        effects = {
            "rate": np.zeros(system.width),
            "memory": np.zeros(system.width),
            "boundary": np.zeros(system.fixed.size),
        }
        weights = np.diff(nodes) * (0.1 + _GOLDEN * np.arange(nodes.size - 1) % 1)
        for drive in loads.factored:
            effects[drive.channel] += drive.expand(weights @ drive.coefficients(nodes, 0)[:, 0])
        for drive in loads.streamed:
            for time in nodes[-1] * (_GOLDEN * np.arange(1, _STREAMED_TIMES + 1) % 1):
                effects[drive.channel] += time * drive.at(time)
        boundary = system.spread(np.zeros(system.width), effects.pop("boundary"))

        # The reaction is tried on values from 1e-6 to 1e6, and each counts alike.
        reacted = np.zeros((5, system.width))
        if reaction is not None:
            reacted = reaction.loads(system.spread(np.outer(np.logspace(-6, 6, 5), noise)))
        vectors = {
            "mass": system.mass(noise),
            "stiffness": system.stiffness(noise),
            "initial": loads.initial,
            **effects,
        }
        vectors["reaction"] = np.where(np.isfinite(reacted), reacted, 0)
        self._state = State(dict(settings), vectors, {"boundary": boundary})

    def state(self) -> State:
        return self._state

    def restore(self, values: Mapping[str, Any], snapshot: Snapshot, part: str) -> None:
        """Refuse the snapshot of any other run."""
        for name, value in self._state.values.items():
            if not _is_same(values[name], value):
                there = (
                    "" if isinstance(value, list) or isinstance(values[name], list) else f" ({values[name]!r} there)"
                )
                raise snapshot.refusal(f"belongs to another run: {name} differs{there}")
        for name, own in {**self._state.vectors, **self._state.fields}.items():
            stored = np.empty_like(own)
            snapshot.fill(f"{part}/{name}", stored)
            largest, miss = total(self._system.comm, np.abs([own, own - stored]).max(axis=-1, initial=0), MPI.MAX)
            if np.any(miss > self._tolerance * largest):
                raise snapshot.refusal(f"belongs to another problem: {_CAUSES[name]} differs")


def _is_same(stored: Any, own: Any) -> bool:
    if isinstance(stored, list) and isinstance(own, list):
        return len(stored) == len(own) and np.allclose(stored, own, rtol=1e-14, atol=0)
    return bool(stored == own)
