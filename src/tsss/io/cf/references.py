"""Attributes that name other variables."""

from collections.abc import Mapping
from typing import Any

# These describe the horizontal grid, and do not hold on another.
OF_THE_GRID = ("coordinates", "grid_mapping", "cell_measures", "mesh", "geometry")
# These name what was known of the stored values, and not of a fit.
OF_THE_VALUES = ("ancillary_variables", "quality_flag")
_OTHERS = ("bounds", "climatology", "formula_terms", "edges", "node_count", "part_node_count")
# UGRID's topology names its parts by attributes that end so.
_ENDINGS = ("_coordinates", "_connectivity")


def is_reference(attribute: object) -> bool:
    return attribute in (*OF_THE_GRID, *OF_THE_VALUES, *_OTHERS) or str(attribute).endswith(
        _ENDINGS
    )


def described(variable: Any) -> Mapping[Any, Any]:
    """xarray keeps some attributes in the encoding."""
    return {**variable.encoding, **variable.attrs}


def named_by(variable: Any, attribute: str) -> list[str]:
    """The names or paths. In "area: cell_area" the first word is a key; in "crs: x y" it is not."""
    words = str(described(variable).get(attribute) or "").replace(",", " ").split()
    if attribute == "grid_mapping":
        return [word.rstrip(":") for word in words]
    return [word for word in words if not word.endswith(":")]


def references(variable: Any) -> dict[str, list[str]]:
    return {key: named_by(variable, key) for key in described(variable) if is_reference(key)}


def base_name(path: object) -> str:
    return str(path).rpartition("/")[2]
