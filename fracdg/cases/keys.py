"""The keys that a case file may have, and the table to which each belongs."""

from collections.abc import Collection

from fracdg.cases.spelling import closest_name
from fracdg.problem import ARGUMENTS

# Each argument of `Problem` has a key of the same name, except that the domain is given by `mesh` and `facets`.
_PROBLEM_KEYS = ("mesh", "facets", *(name for name in ARGUMENTS if name not in ("domain", "time")))
_SOLVE_KEYS = (
    "time",
    "time_degree",
    "method",
    "save",
    "petsc_options",
    "checkpoint",
    "checkpoint_interval",
    "progress",
)
TOP_KEYS = (*_PROBLEM_KEYS, *_SOLVE_KEYS, "output", "parameters", "fit")
# Of two tables that have the same key, advice names the later.
TABLE_KEYS = {
    "fit": ("data", "columns", "time_column", "decimal", "sigma", "scale", "offset", "tol"),
    "mesh": ("size", "cells", "cell_type"),
    "time": ("end", "steps", "grading", "points", "tol", "degree"),
    "output": ("times", "probes", "integrals", "means", "fluxes"),
}

# Stricter than for a misspelling, since the name is compared with the keys of all tables, and chance matches mislead.
_MISPLACED_SIMILARITY = 0.85


def placement_advice(name: str, known: Collection[str] = ()) -> str | None:
    """Where the key `name` belongs, if it was found in a table with the `known` keys and looks like one of another."""
    table_of = {key: table for table, keys in TABLE_KEYS.items() for key in keys}
    match = closest_name(name, [*TOP_KEYS, *table_of, *known], _MISPLACED_SIMILARITY)
    if match is None or match in known:
        return None
    if match in table_of:
        return f"{match} belongs in the table [{table_of[match]}]"
    return f"{match} belongs at the top of the file, before the first [table]"
