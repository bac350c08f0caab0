"""The path argument of the calls that choose a format by suffix."""

import os
import reprlib
from collections.abc import Collection
from pathlib import Path
from typing import Any


def output_path(path: Any, suffixes: Collection[str]) -> Path:
    """`suffixes` are in lower case, and the path may have them in any."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {reprlib.repr(path)}")
    if Path(path).suffix.lower() not in suffixes:
        raise ValueError(f"path must end in one of {', '.join(suffixes)}, got {os.fspath(path)!r}")
    return Path(path)
