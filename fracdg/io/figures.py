"""Plotting libraries, which are optional and slow to import."""

from importlib import import_module
from typing import Any


def plotting_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(f"this picture needs {name.split('.')[0]}, which the extra fracdg[plot] brings") from error


def new_figure(width: float, height: float) -> Any:
    """A Matplotlib figure that needs no screen and leaves pyplot alone. The size is in inches."""
    return plotting_module("matplotlib.figure").Figure((width, height), dpi=130, layout="constrained")
