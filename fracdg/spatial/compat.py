"""What differs between the versions of DOLFINx. The README says which are supported."""

import logging
import warnings
from typing import Any

from dolfinx.mesh import Mesh

from fracdg.support.arrays import Array

# On import, FFCx 0.9 sends all warnings to a log, which is silent unless the user has set one up.
if warnings.showwarning.__module__ == "logging" and not logging.getLogger().handlers:
    logging.captureWarnings(False)


def geometry_dofmap(mesh: Mesh) -> Array:
    """The nodes (cells, nodes of a cell) of each local cell."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    return mesh.geometry.dofmap if dofmaps is None or callable(dofmaps) else dofmaps[0]


def geometry_element(mesh: Mesh) -> Any:
    """The scalar Basix element that maps the reference cell."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def interpolation_points(space: Any) -> Array:
    """The reference points (p, dimension) at which a finite element space samples a function to interpolate it."""
    points = space.element.interpolation_points
    return points() if callable(points) else points
