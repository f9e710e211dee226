from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.floating[Any]]
_Integers: TypeAlias = NDArray[np.integer[Any]]
_Sparse: TypeAlias = tuple[_Floats, _Integers, _Integers]

compiler: str
version: str

def simd_level() -> str: ...
def simd_levels() -> list[str]: ...
def set_simd_level(name: str, /) -> None: ...
def thread_limit() -> int: ...
def set_thread_limit(limit: int, /) -> None: ...
def measure_points(points: _Floats, threads: int, /) -> tuple[bool, float, float, float, float]: ...
def unit_vectors(points: _Floats, radius: float, threads: int, /) -> _Floats: ...
def place_keys(xyz: _Floats, corner: _Floats, cell: float, /) -> NDArray[np.uint64]: ...
def refine(
    vertices: _Floats,
    leaves: _Integers,
    splits: _Integers,
    marked: NDArray[np.bool_],
    xyz: _Floats,
    homes: _Integers,
    threads: int,
    /,
) -> tuple[_Floats, _Integers, _Integers, _Integers, _Integers]: ...

class Mesh:
    def __init__(self, vertices: _Floats, triangles: _Integers, /) -> None: ...
    def find_overlap(self) -> tuple[int, int] | None: ...
    def triangles(self) -> _Integers: ...
    def twins(self) -> _Integers: ...
    def components(self) -> _Integers: ...
    def areas(self) -> _Floats: ...

class Locator:
    def __init__(self, mesh: Mesh, /) -> None: ...
    def locate(
        self, points: _Floats, radius: float, with_coordinates: bool, threads: int, /
    ) -> tuple[_Integers, _Floats]: ...

def bernstein(degree: int, barycentric: _Floats, /) -> _Floats: ...
def smoothness_matrix(mesh: Mesh, degree: int, smoothness: int, /) -> _Sparse: ...
def local_basis(
    mesh: Mesh, degree: int, smoothness: int, /
) -> tuple[_Integers, _Integers, _Floats, _Sparse, _Sparse, _Integers, _Floats]: ...
def earlier_neighbours(
    xyz: _Floats, targets: _Integers, count: int, barriers: Locator | None, threads: int, /
) -> _Integers: ...
def krige(
    xyz: _Floats,
    values: _Floats,
    variances: _Floats,
    targets: _Integers,
    neighbours: _Integers,
    nugget: _Floats,
    cubics: _Floats,
    sill: _Floats,
    start: float,
    step: float,
    threads: int,
    /,
) -> _Floats: ...
def energy_blocks(
    corners: _Floats,
    weights: _Floats,
    degree: int,
    count: int,
    terms: _Integers,
    maps: _Floats,
    threads: int,
    /,
) -> _Floats: ...
def gram_blocks(
    moments: _Floats,
    moment: _Integers,
    scale: _Floats,
    terms: _Integers,
    maps: _Floats,
    threads: int,
    /,
) -> _Floats: ...
def quadratic_forms(
    blocks: _Floats,
    length: int,
    moment: _Integers,
    scale: _Floats,
    terms: _Integers,
    maps: _Floats,
    threads: int,
    /,
) -> _Floats: ...
def evaluate(
    locator: Locator,
    points: _Floats,
    radius: float,
    degree: int,
    count: int,
    coefficients: _Floats,
    offsets: _Floats,
    threads: int,
    /,
) -> _Floats: ...
def gradients(
    locator: Locator, xyz: _Floats, degree: int, count: int, coefficients: _Floats, threads: int, /
) -> _Floats: ...
def integrals(
    mesh: Mesh, degree: int, count: int, coefficients: _Floats, threads: int, /
) -> tuple[_Floats, _Floats]: ...
def accumulate(
    locator: Locator,
    points: _Floats,
    radius: float,
    values: _Floats,
    weights: _Floats | None,
    labels: _Integers | None,
    shift: _Floats,
    degree: int,
    count: int,
    design: _Floats,
    response: _Floats,
    wild: tuple[int, int, int] | None,
    threads: int,
) -> tuple[int, int, int]: ...
def accumulate_terms(
    locator: Locator,
    points: _Floats,
    radius: float,
    values: _Floats,
    weights: _Floats | None,
    labels: _Integers | None,
    shift: _Floats,
    degree: int,
    count: int,
    design: _Floats,
    response: _Floats,
    columns: list[_Floats],
    origin: _Floats,
    slots: _Integers,
    maps: int,
    threads: int,
) -> tuple[int, int, int]: ...
def multiply(
    unknowns: _Integers, first: _Floats, second: _Floats, weight: float, x: _Floats, threads: int, /
) -> _Floats: ...
def dissect(mesh: Mesh, leaf_size: int, threads: int, /) -> tuple[_Integers, _Integers]: ...
def merge_front(
    size: int,
    pivots: int,
    first: _Floats,
    first_place: _Integers,
    second: _Floats,
    second_place: _Integers,
    threads: int,
    /,
) -> tuple[_Floats, _Floats] | None: ...
def substitute(panel: _Floats, b: _Floats, forward: bool, threads: int, /) -> _Floats: ...
def invert_front(panel: _Floats, parent: _Floats, place: _Integers, threads: int, /) -> _Floats: ...

class Analysis:
    def __init__(
        self,
        mesh: Mesh,
        unknowns: _Integers,
        size: int,
        start: _Integers,
        column: _Integers,
        row_triangles: _Integers,
        kept: int,
        threads: int,
        /,
    ) -> None: ...
    @property
    def factor_size(self) -> int: ...
    def ranks(self) -> _Integers: ...
    def factorise(
        self, first: _Floats, second: _Floats, weight: float, values: _Floats, threads: int, /
    ) -> tuple[_Floats, _Floats] | None: ...
    def solve(
        self, factor: _Floats, b: _Floats, forward: bool, backward: bool, threads: int, /
    ) -> _Floats: ...
    def invert(self, factor: _Floats, kept: _Floats, threads: int, /) -> _Floats: ...
    def log_determinant(self, factor: _Floats, /) -> float: ...
    def lower_triangle(
        self, first: _Floats, second: _Floats, weight: float, values: _Floats, /
    ) -> _Sparse: ...
    def panels_from(self, values: _Floats, rows: _Integers, start: _Integers, /) -> _Floats: ...

def touched(mesh: Mesh, points: _Floats, radius: _Floats, /) -> _Integers: ...

class Water:
    def __init__(self, points: _Floats, radius: _Floats, links: _Integers, /) -> None: ...

class Carver:
    def __init__(
        self,
        mesh: Mesh,
        water: Water,
        home: _Integers,
        scale: _Floats,
        grain: float,
        fringe: float,
        x: float,
        y: float,
        z: float,
        radius: float,
        /,
    ) -> None: ...
    def split_mixed(self) -> _Floats: ...
    def decide(self, wet: NDArray[np.bool_], /) -> None: ...
    def split_long_fans(self, threads: int, /) -> bool: ...
    def result(self) -> tuple[_Floats, _Integers]: ...
