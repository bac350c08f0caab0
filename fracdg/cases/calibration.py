"""Reading fit.scale and fit.offset, which turn an output into what an instrument shows: scale * output + offset."""

from collections.abc import Sequence

import numpy as np

from fracdg.cases.entries import Entry
from fracdg.support.arrays import Array

_DEFAULTS = {"scale": 1.0, "offset": 0.0}


def read_calibration(fit: Entry, outputs: Sequence[str], measured: Sequence[str]) -> Array:
    """The scales and the offsets of the `measured` outputs, with shape (2, measured)."""
    return np.array([_by_output(fit[key], default, outputs, measured) for key, default in _DEFAULTS.items()])


def _by_output(entry: Entry, default: float, outputs: Sequence[str], measured: Sequence[str]) -> list[float]:
    if entry.is_table:
        entry.check_keys(outputs)
    entries = [entry[name] if entry.is_table else entry for name in measured]
    return [found.number() if found.is_given else default for found in entries]
