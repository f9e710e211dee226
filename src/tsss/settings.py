"""The estimator's parameters, checked and spelled out."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .arrays import Floats, as_floats, check_integer
from .basis import Parts
from .domain import Domain
from .mesh import Mesh
from .runtime import thread_count
from .solve import requested_solver
from .space import MAX_BLOCK_ENTRIES, MAX_DEGREE, MAX_SMOOTHNESS, SplineSpace, check_mesh

# Degrees up to twice the smoothness leave too few splines. Without smoothness, odd degrees have
# no energy in their kinks.
AUTO_DEGREES = {0: (2, 4, 6), 1: (3, 4, 5, 6), 2: (5, 6, 7, 8)}
# A direct sum is a candidate only on so few and so large triangles (in steradians). On finer
# meshes its two parts are nearly dependent, and it is no better.
SUM_MAX_TRIANGLES = 130
SUM_MIN_AREA = 0.05
# criterion="auto" is REML below this many points, where GCV now and then interpolates the noise,
# and GCV from there on, where REML smooths too little or too much. See benchmarks/criteria.py.
GCV_MIN_POINTS = 300
MAX_PENALTY = 1e100


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_option(value: object, name: str, options: tuple[Any, ...]) -> Any:
    value = bool(value) if isinstance(value, np.bool_) else value
    if not any(type(value) is type(option) and value == option for option in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; not {value!r}")
    return value


def _degrees(degree: Any) -> tuple[int, ...] | None:
    if _is_auto(degree):
        return None
    listed = [degree] if isinstance(degree, str) or not np.iterable(degree) else list(degree)
    if not listed:
        raise ValueError('degree is an empty list of candidates; give some, or use "auto"')
    return tuple(sorted({check_integer(d, "degree", 1, MAX_DEGREE) for d in listed}))


def _penalties(penalty: Any) -> Floats | None:
    if _is_auto(penalty):
        return None
    if isinstance(penalty, str | bool) or penalty is None:
        raise ValueError(f'penalty must be "auto", a number or candidates; not {penalty!r}')
    values = np.unique(as_floats(penalty, "penalty").astype(float))
    if values.size == 0:
        raise ValueError('penalty is an empty list of candidates; give some, or use "auto"')
    if not ((values >= 0) & (values <= MAX_PENALTY)).all():
        raise ValueError(
            f"penalty must be a finite number from 0 to {MAX_PENALTY:g}, not {penalty!r}"
        )
    return values


def as_seed(random_state: Any) -> int:
    """A 63-bit seed from an int, None, or one of NumPy's generators."""
    if isinstance(random_state, Integral):
        return check_integer(random_state, "random_state", 0) % 2**63
    if random_state is None:
        random_state = np.random.default_rng()
    if not isinstance(random_state, np.random.Generator | np.random.RandomState):
        raise ValueError(f"random_state must be an int, None or a generator, not {random_state!r}")
    return int.from_bytes(random_state.bytes(8), "little") % 2**63


@dataclass(frozen=True)
class Settings:
    """`degrees` and `penalties` are sorted candidates, or None for "auto"."""

    mesh: Mesh | None
    domain: Domain | None
    degrees: tuple[int, ...] | None
    smoothness: int
    penalties: Floats | None
    per_column: bool
    homogeneous: bool | None
    criterion: str
    cv: Any
    center: bool
    outside: str
    threads: int
    seed: int
    progress: bool

    @classmethod
    def of(cls, model: Any) -> "Settings":
        requested_solver()
        if model.mesh is not None and model.domain is not None:
            raise ValueError(
                "both mesh and domain are given; pass one: domain to have the mesh chosen, or "
                "mesh=domain.triangulate(resolution) to set it"
            )
        if not isinstance(model.domain, Domain | None):
            raise ValueError(f"domain must be a tsss.Domain, not {type(model.domain).__name__}")
        degrees, penalties = _degrees(model.degree), _penalties(model.penalty)
        homogeneous = _check_option(model.homogeneous, "homogeneous", (None, True, False))
        if homogeneous is None and isinstance(model.degree, Integral):
            homogeneous = True
        criterion = _check_option(model.criterion, "criterion", ("auto", "cv", "gcv", "reml"))
        has_zero = penalties is not None and penalties[0] == 0
        if criterion == "auto":
            has_folds = not (isinstance(model.cv, Integral) and model.cv == 5)
            criterion = "cv" if has_folds else "gcv" if has_zero else "auto"
        elif criterion == "reml" and has_zero:
            if penalties is not None and len(penalties) > 1:
                raise ValueError('REML is undefined at penalty=0; drop it, or use criterion="gcv"')
            criterion = "gcv"
        return cls(
            None if model.mesh is None else check_mesh(model.mesh),
            model.domain,
            degrees,
            check_integer(model.smoothness, "smoothness", 0, MAX_SMOOTHNESS),
            penalties,
            _check_option(model.per_column, "per_column", (False, True)),
            homogeneous,
            criterion,
            model.cv,
            _check_option(model.center, "center", (True, False)),
            _check_option(model.outside, "outside", ("raise", "ignore")),
            thread_count(model.n_threads),
            as_seed(model.random_state),
            bool(model.progress),
        )

    @property
    def is_fixed(self) -> bool:
        """Whether there is nothing to choose."""
        return (
            self.mesh is not None
            and self.homogeneous is not None
            and all(
                values is not None and len(values) == 1 for values in (self.degrees, self.penalties)
            )
        )

    @property
    def uses_folds(self) -> bool:
        return self.criterion == "cv" and not self.is_fixed

    def require_dealt_folds(self) -> None:
        """Data that come in chunks cannot be matched to labels or a splitter."""
        if self.uses_folds and not isinstance(self.cv, Integral):
            raise ValueError("for data in chunks, cv must be a number of folds")

    def for_count(self, n: int) -> "Settings":
        """With criterion="auto" settled for n valid points."""
        if self.criterion != "auto":
            return self
        return replace(self, criterion="reml" if n < GCV_MIN_POINTS else "local gcv")

    def spaces(self, mesh: Mesh) -> list[SplineSpace]:
        """The candidates on a mesh, by rising degree."""
        coarse = (
            mesh.n_triangles <= SUM_MAX_TRIANGLES and mesh.area > SUM_MIN_AREA * mesh.n_triangles
        )
        kinds = [self.homogeneous] if self.homogeneous is not None else [True, False][: 1 + coarse]
        degrees = self.degrees
        if degrees is None:
            lowest, *higher = AUTO_DEGREES[self.smoothness]
            room = MAX_BLOCK_ENTRIES // mesh.n_triangles
            degrees = (lowest, *(d for d in higher if Parts(d, 2 - kinds[-1]).width ** 2 <= room))
        return [SplineSpace(mesh, d, self.smoothness, kind) for d in degrees for kind in kinds]
