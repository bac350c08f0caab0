"""Which PETSc solver suits a system. Costs count iterations, and come from measurements."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cache
from typing import Any

from petsc4py import PETSc

from fracdg.algebra.pencil import Pencil

# Numbers of unknowns. In 3D the fill-in soon makes iterations cheaper.
_LARGEST_FACTORED = {1: math.inf, 2: 10_000_000, 3: 4000}
_LARGEST_IN_PARALLEL = 2_000_000  # MUMPS orders the unknowns on one rank.
_SMALL = 20_000  # Up to here a factorisation takes a few hundredths of a second.
_TINY = 2000  # Up to here it is cheaper than any iteration.
_LARGEST_LAST_RESORT = 300_000  # A factorisation in 3D then takes about 2 GB and a minute.

# CG with a cheap preconditioner takes about _BASE_ITERATIONS + _ITERATIONS_PER_ROOT sqrt(condition number) iterations.
_BASE_ITERATIONS = 6
_ITERATIONS_PER_ROOT = 2
_FACTORISATION_COST = 150  # in 2D
_MULTIGRID_SOLVE_COST = 64
_MULTIGRID_SETUP_COST = 200
_EASY_CONDITION = 600  # Below it, a few solves by CG cost less than a factorisation in 2D.
_EASY_CONDITION_WITH_FLOW = 40  # An iteration of GMRES costs twice as much, and a flow takes more of them.
_ROOT_PER_SOLVE = 8  # PETSc's own Cholesky beats MUMPS beyond sqrt(unknowns) / 8 solves.
_UNKNOWNS_PER_SOLVE = 400  # It beats `FRONTAL` beyond unknowns / 400 solves.
_STIFFEST_FRONTAL = 1e9  # a K / M. Nearer to singularity, only a backward stable elimination will do.
_LEAST_RELAXED_ROOT = {1: 8, 2: 8, 3: 5}  # of the condition number, by dimension, from which SSOR is the faster
_RELAXATION = 2.2  # The best factor of SSOR is about 2 / (1 + 2.2 / sqrt(condition number)).
_PRUNED_RELAXATION = 1.7  # the same in 3D
_LARGEST_SHARED_ROOT = 8  # Stronger over-relaxation does harm at the edges of the ranks' blocks.

_GMRES_RESTART = 100  # Shorter cycles stall where the flow dominates.
_WITHOUT_SYMMETRY = {"cg": "gmres", "cholesky": "lu", "icc": "ilu"}

_COMMON = {
    "ksp_type": "cg",
    "ksp_norm_type": "unpreconditioned",
    "ksp_atol": 0.0,
    "ksp_max_it": 5000,
    "ksp_divtol": 1e30,
}


class Difficulty(IntEnum):
    """What the solves so far have shown. Checkpoints store the number."""

    ORDINARY = 0
    HARD = 1
    """An incomplete factorisation or SSOR is too weak."""
    EXTREME = 2
    """So is multigrid."""

    def raised(self) -> "Difficulty":
        return Difficulty(min(self + 1, Difficulty.EXTREME))


@dataclass(frozen=True, eq=False)
class Preset:
    options: Mapping[str, Any]
    setup: float
    """The cost of setting it up, in its own iterations. For a factorisation it is divided by sqrt(unknowns)."""
    is_pruned: bool = False
    """Whether it works on the `pruned_block` of the matrix."""

    def setup_cost(self, pencil: Pencil) -> float:
        if not (self is FRONTAL or is_factorisation(self.options)):
            return self.setup
        return 0 if pencil.dimension == 1 else self.setup * math.sqrt(pencil.unknowns.total)

    def merged(self, user: Mapping[str, Any], ranks: int, is_symmetric: bool) -> dict[str, Any]:
        """The user's options over these. Options of one preconditioner must not leak into another."""
        common = {key: value for key, value in _COMMON.items() if key != "ksp_norm_type" or "ksp_type" not in user}
        own = dict(self.options)
        if not is_symmetric:
            common = {**_without_symmetry(common), "ksp_gmres_restart": _GMRES_RESTART}
            own = _without_symmetry(own)
        if "pc_type" not in user and "pc_factor_mat_solver_type" not in user:
            if user.get("ksp_type") == "preonly" and not is_factorisation(self.options):
                return _factorisation(ranks).merged(user, ranks, is_symmetric)
            return {**common, **own, **user}
        chosen = {"pc_type": "lu", **user}
        if is_factorisation(chosen) and ranks > 1:
            chosen.setdefault("pc_factor_mat_solver_type", "mumps" if _has("mumps") else "superlu_dist")
        return {**common, **chosen}


_OWN_CHOLESKY = Preset({"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": 0.0}, 0.3)
_COPIED_CHOLESKY = Preset(
    {"pc_type": "redundant", **{f"redundant_{key}": value for key, value in _OWN_CHOLESKY.options.items()}}, 0.3
)
# MUMPS: the ordering AMF is the quickest to find; its scaling and its threaded tree only cost time.
_MUMPS = Preset(
    {
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_7": 2,
        "mat_mumps_icntl_8": 0,
        "mat_mumps_icntl_48": 0,
    },
    0.02,
)
FRONTAL = Preset({"pc_type": "python"}, 0.04)
"""`FrontalFactors`. They take as long to find as those of MUMPS, and their solves less than half the time."""
_SUPERLU = Preset({"pc_type": "lu", "pc_factor_mat_solver_type": "superlu_dist"}, 0.05)
_INCOMPLETE = Preset({"pc_type": "bjacobi", "sub_pc_type": "icc", "sub_pc_factor_zeropivot": 0.0}, 5)
_RELAXED = {
    root: Preset({"pc_type": "sor", "pc_sor_omega": 2 / (1 + _RELAXATION / root)}, 0)
    for root in (5, 6, 8, 11, 16, 22, 32, 45)
}
"""SSOR by the square root of the condition number. On one rank it takes far fewer iterations than `_INCOMPLETE`."""
_PRUNED = {
    root: Preset({"pc_type": "sor", "pc_sor_omega": 2 / (1 + _PRUNED_RELAXATION / root)}, 10, is_pruned=True)
    for root in _RELAXED
}
"""The same for 3D. Its iterations cost so much less that it wins on several ranks too."""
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


def _without_symmetry(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: _WITHOUT_SYMMETRY.get(value, value) for key, value in options.items()}


def refuse_symmetric_solvers(user: Mapping[str, Any]) -> None:
    """For a system with a flow."""
    for key, value in user.items():
        if key.endswith(("pc_type", "ksp_type")) and value in (*_WITHOUT_SYMMETRY, "minres", "symmlq", "cr"):
            raise ValueError(f"petsc_options has {key}={value!r}, which needs symmetry, but the problem has a velocity")


def is_factorisation(options: Mapping[str, Any]) -> bool:
    return options.get("pc_type") in ("lu", "cholesky") or options.get("redundant_pc_type") in ("lu", "cholesky")


@cache
def _has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _factorisation(ranks: int) -> Preset:
    return _MUMPS if _has("mumps") else _OWN_CHOLESKY if ranks == 1 else _SUPERLU


def _can_be_factored(pencil: Pencil) -> bool:
    largest_shared = _LARGEST_IN_PARALLEL if _has("mumps") or _has("superlu_dist") else _SMALL
    if pencil.comm.size > 1 and pencil.unknowns.total > largest_shared:
        return False
    return pencil.unknowns.total <= _LARGEST_FACTORED[pencil.dimension]


def is_small(pencil: Pencil) -> bool:
    """Whether a factorisation costs about as little as the dense algebra of a reduced model."""
    return pencil.unknowns.total <= _TINY or (pencil.dimension == 1 and pencil.unknowns.total <= _SMALL)


def can_test_definiteness(pencil: Pencil) -> bool:
    """Whether one more factorisation costs no more than the run."""
    return _can_be_factored(pencil) or pencil.unknowns.total <= _SMALL


def highest_factored_shift(pencil: Pencil) -> float:
    """The s above which a few solves with K + s M are cheaper by iteration than by a new factorisation."""
    if not _can_be_factored(pencil):
        return 0.0
    if pencil.unknowns.total <= _SMALL or pencil.dimension == 1:
        return math.inf
    return pencil.spectrum.typical / (_EASY_CONDITION if pencil.drift is None else _EASY_CONDITION_WITH_FLOW)


def choose_preset(pencil: Pencil, weight: float, solves: int, difficulty: Difficulty) -> Preset:
    """For so many `solves` with M + weight K."""
    unknowns = pencil.unknowns.total
    ranks = pencil.comm.size
    can_be_factored = _can_be_factored(pencil)
    if difficulty is Difficulty.EXTREME and unknowns <= _LARGEST_LAST_RESORT and not can_be_factored:
        return _factorisation(ranks)

    is_hard = difficulty > Difficulty.ORDINARY
    root = math.sqrt((1 + weight * pencil.spectrum.typical) / (1 + weight * pencil.spectrum.lowest))
    iterations = _BASE_ITERATIONS + _ITERATIONS_PER_ROOT * root
    is_easy = unknowns > _TINY and pencil.dimension > 1 and solves * iterations < _FACTORISATION_COST and not is_hard
    if is_easy or not can_be_factored:
        if is_hard or iterations > _MULTIGRID_SOLVE_COST + _MULTIGRID_SETUP_COST / solves:
            return _MULTIGRID
        if pencil.space_degree > 1 or pencil.drift is not None or root < _LEAST_RELAXED_ROOT[pencil.dimension]:
            return _INCOMPLETE
        key = max(key for key in _RELAXED if key <= root)
        if pencil.dimension == 3 and not pencil.settings.petsc_options:
            return _PRUNED[key if ranks == 1 else min(key, _LARGEST_SHARED_ROOT)]
        return _RELAXED[key] if ranks == 1 else _INCOMPLETE

    if is_hard and pencil.drift is not None:
        return _factorisation(ranks)  # It pivots.
    if ranks > 1:
        # Messages would cost more than a small factorisation of which each rank has a copy.
        return _COPIED_CHOLESKY if unknowns <= _SMALL else _factorisation(ranks)
    if not is_hard and _suits_fronts(pencil, weight, solves):
        return FRONTAL
    # PETSc's own Cholesky factors more slowly than MUMPS, and solves several times faster.
    if unknowns <= _SMALL or pencil.dimension == 1 or solves > math.sqrt(unknowns) / _ROOT_PER_SOLVE:
        return _OWN_CHOLESKY
    return _factorisation(1)


def _suits_fronts(pencil: Pencil, weight: float, solves: int) -> bool:
    """On one rank."""
    unknowns = pencil.unknowns.total
    if pencil.dimension != 2 or unknowns <= _SMALL or pencil.settings.petsc_options:
        return False
    is_benign = weight * pencil.spectrum.upper_bound < _STIFFEST_FRONTAL
    return is_benign and solves <= unknowns / _UNKNOWNS_PER_SOLVE and pencil.fronts() is not None


def check_options(options: Any) -> dict[str, Any]:
    """A user's `petsc_options`, without leading dashes."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(key, str) and key.strip("-") for key in options):
        raise TypeError(f"petsc_options must map names of options to values, got {options!r}")
    return {key.lstrip("-"): value for key, value in options.items()}
