"""The estimator's arguments, checked and spelled out."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._data.folds import Folds
from .._data.terms import NO_TERMS, Terms
from .._model.bounds import Bounds
from .._model.energy import Energies, Energy
from .._model.families import FAMILIES
from .._model.model import Model
from .._solve import resolve_solver
from .._util.arrays import Floats, as_floats, check_integer, check_option
from .._util.distances import in_degrees
from .._util.threads import thread_count
from ..domain import Domain
from ..mesh import Mesh
from ..space import MAX_DEGREE, MAX_SMOOTHNESS, SplineSpace, check_mesh, most_triangles
from .penalty.comparison import SelectionRules
from .penalty.criteria import GCV, NAMED, REML, Criterion, CrossValidation, default_criterion

# Degrees up to twice the smoothness leave too few splines. Without smoothness, odd degrees have
# no energy in their kinks.
AUTO_DEGREES = {0: (2, 4, 6), 1: (3, 4, 5, 6), 2: (5, 6, 7, 8)}
# The degree, for each smoothness, with which meshes are compared. Even degrees hold constants.
PILOT_DEGREE = {0: 4, 1: 4, 2: 6}
# A direct sum is a candidate only on so few and so large triangles (in steradians). On finer
# meshes its two parts are nearly dependent, and it is no better.
SUM_MAX_TRIANGLES = 130
SUM_MIN_AREA = 0.05
# Times the energy of the smallest triangle, and squared, this still does not overflow.
MAX_PENALTY = 1e100
# The estimator's default. Any other `cv` asks for cross-validation.
DEFAULT_FOLDS = 5
# In degrees. A wider kernel would span the sphere.
MAX_WIDTH = 90


def pilot_degree(degrees: Iterable[int], smoothness: int) -> int:
    return min(degrees, key=lambda d: (abs(d - PILOT_DEGREE[smoothness]), -d))


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _degrees(degree: Any) -> tuple[int, ...] | None:
    if _is_auto(degree):
        return None
    listed = [degree] if isinstance(degree, str) or not np.iterable(degree) else degree
    degrees = tuple(sorted({check_integer(d, "degree", 1, MAX_DEGREE) for d in listed}))
    if not degrees:
        raise ValueError('degree is an empty list of candidates; give some, or use "auto"')
    return degrees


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


def _criterion(name: object, cv: object, penalties: Floats | None) -> Criterion | None:
    """None leaves it to the number of points."""
    criterion = NAMED.get(check_option(name, "criterion", ("auto", *NAMED)))
    if criterion is None and not (isinstance(cv, Integral) and cv == DEFAULT_FOLDS):
        return CrossValidation()
    if penalties is None or penalties[0] > 0 or (criterion and criterion.is_defined_at_zero):
        return criterion
    if criterion and len(penalties) > 1:
        raise ValueError(
            f'{criterion.name.upper()} is undefined at penalty=0; drop it, or use criterion="gcv"'
        )
    return GCV()


def default_energy(given: Mapping[str, Any]) -> str:
    """What `energy=None` means beside these parameters, of which any may be absent."""
    cv = given.get("cv", DEFAULT_FOLDS)
    is_free = (
        given.get("mesh") is None
        and given.get("fwhm") is None
        and _is_auto(given.get("penalty", "auto"))
        and _is_auto(given.get("criterion", "auto"))
        and isinstance(cv, Integral)
        and cv == DEFAULT_FOLDS
    )
    return "auto" if is_free else "hessian"


def _energy(given: Mapping[str, Any]) -> Energy | Energies | None:
    """None if it is to be learned."""
    energy = default_energy(given) if given["energy"] is None else given["energy"]
    if isinstance(energy, Energy | Energies):
        return energy
    if not (isinstance(energy, str) and energy in ("auto", "hessian")):
        raise ValueError(
            'energy must be None, "auto", "hessian" or the energy_ of a fitted model, '
            f"not {energy!r}"
        )
    return None if energy == "auto" else Energy()


def as_width(width: object, name: str) -> float | None:
    """In radians."""
    if width is None:
        return None
    if (degrees := in_degrees(width, name)) > MAX_WIDTH:
        raise ValueError(f"{name} is {degrees:.3g} degrees, and the limit is {MAX_WIDTH}")
    return float(np.radians(degrees))


def check_pairs(given: Mapping[str, Any]) -> None:
    """Refuse the parameters that cannot go together. docs/settings.md gives each reason."""
    family, terms = given["family"], Terms.of(given)
    if terms and Bounds.of(given["bounds"]):
        name = next(
            name for name in ("varying", "covariates", "offset") if Terms.of({name: given[name]})
        )
        raise ValueError(
            f"bounds cannot go with {name}, as such a column can take any value, and the mean with "
            'it; for a positive mean use family="gamma", and for a share "binomial"'
        )
    if isinstance(given["energy"], Energies) and not terms.varying:
        given["energy"].check_count(1)
    if given["noise_fwhm"] is not None and family != "gaussian":
        raise ValueError(
            f'noise_fwhm cannot go with family="{family}", whose values are independent given the '
            "mean; set the smoothing with fwhm, or give cv spatial blocks"
        )
    if given["fwhm"] is None and given["noise_fwhm"] is None:
        return
    name = "noise_fwhm" if given["fwhm"] is None else "fwhm"
    smoothness = check_integer(given["smoothness"], "smoothness", 0, MAX_SMOOTHNESS)
    clashes = {
        "penalty": name == "fwhm" and not _is_auto(given["penalty"]),
        "criterion": not _is_auto(given["criterion"]),
        "cv": not (isinstance(given["cv"], Integral) and given["cv"] == DEFAULT_FOLDS),
        "energy": name == "fwhm" and given["energy"] not in (None, "hessian"),
        "homogeneous": given["homogeneous"] is False,
        "smoothness": smoothness == 0,
        "degree": max(_degrees(given["degree"]) or [MAX_DEGREE]) <= 2 * smoothness,
    }
    for other in (other for other, is_clash in clashes.items() if is_clash):
        raise ValueError(
            f"{name} sets the smoothing, and cannot go with this {other}; leave one out"
        )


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
    """`degrees` and `penalties` are sorted candidates. They and `criterion` are None for "auto".

    If it `learns`, the model's energy is only that to fall back on. If it `checks_repeats`, nothing
    has yet looked for repeated sites. Widths are in radians. A draft is fitted only for what it
    chooses, so its errors are not worked out. A fit whose smoothing was estimated `wants_errors`.
    """

    mesh: Mesh | None
    domain: Domain | None
    degrees: tuple[int, ...] | None
    smoothness: int
    penalties: Floats | None
    per_column: bool
    homogeneous: bool | None
    criterion: Criterion | None
    model: Model
    outside: str
    threads: int
    seed: int
    progress: bool
    learns: bool
    checks_repeats: bool = True
    fwhm: float | None = None
    noise_fwhm: float | str | None = None
    bounds: Bounds | None = None
    is_draft: bool = False
    wants_errors: bool = False
    allows_power_law: bool = True
    terms: Terms = NO_TERMS

    @classmethod
    def of(cls, given: Mapping[str, Any], is_stored: bool = False) -> "Settings":
        """From the estimator's parameters. The environment is read now, and not again.

        A fault in it does not keep a model that `is_stored` from opening.
        """
        mesh, domain = given["mesh"], given["domain"]
        if mesh is not None and domain is not None:
            raise ValueError(
                "both mesh and domain are given; pass one: domain to have the mesh chosen, or "
                "mesh=domain.triangulate(resolution) to set it"
            )
        if not isinstance(domain, Domain | None):
            raise ValueError(f"domain must be a tsss.Domain, not {type(domain).__name__}")
        degrees, penalties = _degrees(given["degree"]), _penalties(given["penalty"])
        homogeneous = check_option(given["homogeneous"], "homogeneous", (None, True, False))
        if homogeneous is None and isinstance(given["degree"], Integral):
            homogeneous = True
        center = check_option(given["center"], "center", (True, False))
        family = FAMILIES[check_option(given["family"], "family", tuple(FAMILIES))]()
        terms, energy, noise = Terms.of(given), _energy(given), given["noise_fwhm"]
        fwhm = as_width(given["fwhm"], "fwhm")
        model = Model(center, resolve_solver(given["solver"], not is_stored), family=family)
        check_pairs(given)
        settings = cls(
            mesh=None if mesh is None else check_mesh(mesh),
            domain=domain,
            degrees=degrees,
            smoothness=check_integer(given["smoothness"], "smoothness", 0, MAX_SMOOTHNESS),
            penalties=penalties,
            per_column=check_option(given["per_column"], "per_column", (False, True)),
            homogeneous=homogeneous,
            criterion=_criterion(given["criterion"], given["cv"], penalties),
            model=model.with_energy(energy or Energy()),
            outside=check_option(given["outside"], "outside", ("raise", "ignore")),
            threads=thread_count(given["n_threads"]),
            seed=as_seed(given["random_state"]),
            progress=bool(given["progress"]),
            learns=energy is None,
            fwhm=fwhm,
            noise_fwhm=noise if _is_auto(noise) else as_width(noise, "noise_fwhm"),
            # A power law is dense, so it is dear to stack, and cannot tie the pieces of a domain.
            allows_power_law=not terms.varying and (domain is None or family.is_linear),
            terms=terms,
        )
        if bounds := Bounds.of(given["bounds"]):
            settings = settings._bounded(bounds)
        if fwhm or terms.varying or (mesh is not None and not settings.is_plain):
            homogeneous = settings.homogeneous is not False
            settings = replace(settings, degrees=(settings.pilot,), homogeneous=homogeneous)
        return settings

    def _bounded(self, bounds: Bounds) -> "Settings":
        """Only even degrees hold the constants to which the coefficients are compared."""
        degrees = tuple(d for d in self.allowed_degrees if d % 2 == 0)
        if not degrees or self.homogeneous is False:
            raise ValueError(
                "bounds need an even degree, and cannot go with homogeneous=False; leave those "
                "to be chosen"
            )
        if np.equal(*self.model.family.link.of_mean(np.array(bounds))):
            raise ValueError(
                f"the mean of the {self.model.family.name} family cannot be {bounds}; bounds are "
                "in the units of y"
            )
        if degrees[-1] <= 2 * self.smoothness:
            raise ValueError("bounds need a degree above twice the smoothness")
        return replace(
            self,
            bounds=bounds,
            degrees=self.degrees and degrees,
            homogeneous=True,
        )

    def with_energy(self, energy: Energy | Energies) -> "Settings":
        return replace(self, model=self.model.with_energy(energy), learns=False)

    def in_space(self, space: SplineSpace) -> "Settings":
        """A mesh that was chosen holds the rows, but for rounding at a shore."""
        return replace(
            self,
            mesh=space.mesh,
            degrees=(space.degree,),
            homogeneous=space.homogeneous,
            outside="ignore" if self.mesh is None else self.outside,
        )

    def at(self, penalty: float) -> "Settings":
        return replace(self, penalties=np.array([penalty]))

    def asks_for_penalty(self, n_columns: int) -> bool:
        """Whether the caller said how to find it, so that no other selector may."""
        is_each = self.per_column and n_columns > 1
        return self.penalties is not None or self.criterion is not None or is_each

    @property
    def is_plain(self) -> bool:
        """Whether the model is one surface with normal noise, after any offset."""
        return self.model.family.is_linear and not self.terms.columns

    @property
    def is_one_linear_map(self) -> bool:
        """If so, one search for λ on one set of sums settles the smoothing."""
        return self.model.family.is_linear and not self.terms.varying

    @property
    def allowed_degrees(self) -> tuple[int, ...]:
        degrees = self.degrees or AUTO_DEGREES[self.smoothness]
        return tuple(d for d in degrees if not (self.bounds and d % 2))

    @property
    def pilot(self) -> int:
        """The degree with which meshes are compared."""
        return pilot_degree(self.allowed_degrees, self.smoothness)

    @property
    def has_improper_prior(self) -> bool:
        return not self.learns and not self.model.prior.is_proper

    @property
    def chooses(self) -> bool:
        """Whether the data decide anything about the smoothing."""
        return self.learns or (self.fixed_penalty is None and not self.fwhm)

    @property
    def merges(self) -> bool:
        """Whether repeated sites change the fit."""
        return self.chooses or self.model.has_site_noise

    @property
    def minds_repeats(self) -> bool:
        """Whether they change the fit, or the errors of a regression whose smoothing is a width."""
        return self.merges or bool(self.fwhm and not self.is_plain)

    @property
    def sketches(self) -> bool:
        """Whether the pass over the data is to sketch their sites."""
        return self.learns or (self.checks_repeats and self.minds_repeats)

    @property
    def fixed_penalty(self) -> float | None:
        """The penalty, if there is nothing to choose."""
        one_space = self.mesh and self.homogeneous is not None and len(self.degrees or ()) == 1
        if not one_space or self.penalties is None or len(self.penalties) > 1:
            return None
        return float(self.penalties[0])

    @property
    def uses_folds(self) -> bool:
        return bool(self.criterion and self.criterion.uses_folds and self.fixed_penalty is None)

    def rules(self, n_points: int, folds: Folds | None) -> SelectionRules:
        """For data whose emptiest column has this many valid points."""
        is_usual = self.has_improper_prior and self.is_one_linear_map
        criterion = self.criterion or (default_criterion(n_points) if is_usual else REML())
        return SelectionRules(criterion, folds, self.penalties, self.per_column)

    def space(self, mesh: Mesh, degree: int) -> SplineSpace:
        """The one with which a search for a mesh tries this degree."""
        return SplineSpace(mesh, degree, self.smoothness, self.homogeneous is not False)

    def spaces(self, mesh: Mesh) -> list[SplineSpace]:
        """The candidates on a mesh, by rising degree."""
        n = mesh.n_triangles
        coarse = n <= SUM_MAX_TRIANGLES and mesh.area > SUM_MIN_AREA * n
        kinds = [True, False] if coarse and self.has_improper_prior else [True]
        kinds = kinds if self.homogeneous is None else [self.homogeneous]
        degrees = self.degrees
        if degrees is None:
            lowest, *higher = self.allowed_degrees
            degrees = (lowest, *(d for d in higher if n <= most_triangles(d, kinds[-1])))
        return [SplineSpace(mesh, d, self.smoothness, kind) for d in degrees for kind in kinds]
