"""Which PETSc solver suits a system. Costs count iterations, and come from measurements."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from petsc4py import PETSc

from fracdg.spatial.system import System

_LARGEST_FACTORED = {1: math.inf, 2: 2_000_000, 3: 4000}
_SMALL = 20_000
_COMMON = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_atol": 0.0,
    "ksp_max_it": 5000,
    "ksp_divtol": 1e30,
}


@dataclass(frozen=True, eq=False)
class Preset:
    options: Mapping[str, Any]
    setup: float
    """The cost of setting it up; for a factorisation, divided by the square root of the number of unknowns."""

    def setup_cost(self, system: System) -> float:
        if not is_factorisation(self.options):
            return self.setup
        return 0 if system.geometry.dimension == 1 else self.setup * math.sqrt(system.size)

    def merged(self, user: Mapping[str, Any], ranks: int) -> dict[str, Any]:
        """The user's options over these. Options of one preconditioner must not leak into another."""
        common = {key: value for key, value in _COMMON.items() if key != "ksp_norm_type" or "ksp_type" not in user}
        if "pc_type" not in user and "pc_factor_mat_solver_type" not in user:
            if user.get("ksp_type") == "preonly" and not is_factorisation(self.options):
                return _factorisation(ranks).merged(user, ranks)
            return {**common, **self.options, **user}
        chosen = {"pc_type": "lu", **user}
        if is_factorisation(chosen) and ranks > 1:
            chosen.setdefault("pc_factor_mat_solver_type", "mumps" if _has("mumps") else "superlu_dist")
        return {**common, **chosen}


_OWN_CHOLESKY = Preset({"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}, 0.3)
_COPIED_CHOLESKY = Preset(
    {"pc_type": "redundant", **{f"redundant_{key}": value for key, value in _OWN_CHOLESKY.options.items()}}, 0.3
)
_MUMPS = Preset({"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}, 0.02)
_SUPERLU = Preset({"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}, 0.05)
_INCOMPLETE = Preset({"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_zeropivot": 0.0}, 5)
_MULTIGRID = Preset(
    {
        "pc_type": "gamg",
        "pc_gamg_threshold": 0.01,
        "mg_levels_ksp_type": "richardson",
        "mg_levels_ksp_max_it": 1,
        "mg_levels_pc_type": "sor",
    },
    60,
)


def is_factorisation(options: Mapping[str, Any]) -> bool:
    return options.get("pc_type") in ("lu", "cholesky") or options.get("redundant_pc_type") == "cholesky"


@cache
def _has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _factorisation(ranks: int) -> Preset:
    return _MUMPS if _has("mumps") else _OWN_CHOLESKY if ranks == 1 else _SUPERLU


def is_factored(system: System) -> bool:
    available = system.comm.size == 1 or _has("mumps") or _has("superlu_dist")
    return available and system.size <= _LARGEST_FACTORED[system.geometry.dimension]


def choose_preset(system: System, weight: float, solves: int, is_hard: bool) -> Preset:
    """For `solves` solves with M + weight K. `is_hard` says that an incomplete factorisation has proved too weak."""
    iterations = 12 + 2 * math.sqrt((1 + weight * system.typical) / (1 + weight * system.lowest))
    few_and_easy = system.size > 10_000 and solves * iterations < 200 and not is_hard
    if is_factored(system) and not few_and_easy:
        if system.comm.size > 1:
            # Messages would cost more than a small factorisation of which each rank has a copy.
            return _COPIED_CHOLESKY if system.size <= _SMALL else _factorisation(system.comm.size)
        # PETSc's own Cholesky factors more slowly than MUMPS, and solves several times faster.
        if system.size <= _SMALL or system.geometry.dimension == 1 or solves > 60:
            return _OWN_CHOLESKY
        return _factorisation(1)
    return _MULTIGRID if is_hard or iterations > 70 + 200 / solves else _INCOMPLETE
