"""What a run did."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Stats(Mapping[str, Any]):
    """Read as attributes or as a mapping. What does not apply to the method is None."""

    method: str
    unknowns: int
    """In space, without the prescribed ones."""
    steps: int
    solves: int
    """Sparse linear solves."""
    iterations: int
    factorisations: int
    """Factorisations and other preconditioners that were set up."""
    seconds: float
    basis_size: int | None = None
    exponentials: int | None = None
    error_estimate: float | None = None
    """The distance from the exact history sum, relative to the largest L2 norm of the solution."""

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return getattr(self, name)

    def __iter__(self) -> Iterator[str]:
        return (field.name for field in fields(self))

    def __len__(self) -> int:
        return len(fields(self))
