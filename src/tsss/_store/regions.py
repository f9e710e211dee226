"""Meshes and domains as the arrays of a file, in every version."""

from typing import Any

import numpy as np

from .._util.arrays import check_option
from ..domain import Domain
from ..domain.grids import CurvilinearGrid, RegularGrid
from ..domain.polygons import Polygons
from ..domain.surface import Surface
from ..domain.water import as_mask
from ..mesh import Mesh, as_triangles, trusted_mesh
from .members import Members, Shape, require

# For each kind of region, the type and the shape of each array that makes one.
_REGIONS: dict[Any, dict[str, tuple[str, Shape]]] = {
    RegularGrid: {"lon": ("f", (None,)), "lat": ("f", (None,)), "mask": ("b", (None, None))},
    CurvilinearGrid: {
        "lon": ("f", (None, None)),
        "lat": ("f", (None, None)),
        "mask": ("b", (None, None)),
    },
    Polygons: {"wkb": ("u", (None,))},
    Surface: {"vertices": ("f", (None, 3)), "triangles": ("i", (None, 3)), "mask": ("b", (None,))},
}


def read_mesh(members: Members, folder: str = "") -> Mesh:
    vertices = members.numbers(f"{folder}vertices", (None, 3))
    triangles = as_triangles(members.read(f"{folder}triangles", "i", (None, 3)), len(vertices))
    mesh = trusted_mesh(vertices, triangles)
    require(np.array_equal(mesh.triangles, triangles), "triangles run clockwise")
    return mesh


def read_domain(kind: object, members: Members) -> Domain | None:
    regions = {region.kind: region for region in _REGIONS}
    if check_option(kind, "domain", (None, *regions)) is None:
        return None
    layout = _REGIONS[regions[kind]]
    state = {name: members.read(f"domain/{name}", *form) for name, form in layout.items()}
    if "mask" in state:
        as_mask(state["mask"])
    return Domain(regions[kind](**state))
