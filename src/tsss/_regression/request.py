"""The arguments of a regression, checked and spelled out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from .._model.priors.learned import replicate_share
from .._select.penalty.criteria import REML
from .._select.settings import Settings
from .._util.arrays import check_option
from .families import FAMILIES, Family
from .stack import MapEnergies

Column = str | int
# The estimator's arguments that make a regression, at the values that make none.
PLAIN = {"covariates": None, "varying": None, "offset": None, "family": "gaussian"}
# All the maps are solved for at once, in a time that grows as the cube of their number.
MAX_VARYING = 6


def _columns(given: Any, name: str) -> tuple[Column, ...]:
    if given is None:
        return ()
    listed = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    for own in listed:
        if not isinstance(own, str | Integral) or isinstance(own, bool):
            raise ValueError(
                f"{name} takes columns of X, by name or position, and not their values; "
                f"found {own!r}"
            )
    return tuple(str(own) if isinstance(own, str) else int(own) for own in listed)


@dataclass(frozen=True)
class Terms:
    """Columns of X."""

    varying: tuple[Column, ...]
    covariates: tuple[Column, ...]
    offset: Column | None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Terms":
        varying, covariates, offset = (
            _columns(given.get(name), name) for name in ("varying", "covariates", "offset")
        )
        if len(offset) > 1:
            raise ValueError("offset is one column of X; add several up first")
        if len(varying) > MAX_VARYING:
            raise ValueError(f"varying has {len(varying)} columns, and the limit is {MAX_VARYING}")
        both = varying + covariates
        for own in (own for own in both if both.count(own) > 1):
            raise ValueError(
                f"column {own!r} is listed twice among covariates and varying; list it once: a "
                "varying coefficient includes its mean"
            )
        return cls(varying, covariates, offset[0] if offset else None)

    @property
    def columns(self) -> tuple[Column, ...]:
        """Those with coefficients."""
        return self.varying + self.covariates

    @property
    def n_maps(self) -> int:
        return 1 + len(self.varying)


def regression_argument(given: Mapping[str, Any]) -> str | None:
    """The first that makes these parameters a regression's, if any does."""
    family = check_option(given.get("family", "gaussian"), "family", tuple(FAMILIES))
    terms = Terms.of(given)
    found = {
        f'family="{family}"': family != "gaussian",
        "varying": terms.varying,
        "covariates": terms.covariates,
        "offset": terms.offset is not None,
    }
    return next((name for name, is_given in found.items() if is_given), None)


@dataclass(frozen=True)
class Request:
    """`cause` names an argument that made it a regression. `energies` are an earlier fit's."""

    settings: Settings
    terms: Terms
    family: Family
    energies: MapEnergies | None
    cause: str

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Request":
        terms, energies = Terms.of(given), None
        if isinstance(given["energy"], MapEnergies):
            energies = given["energy"]
            if len(energies.members) != terms.n_maps:
                raise ValueError(
                    f"this energy is of a model with {len(energies.members) - 1} varying terms, "
                    f"and this one has {len(terms.varying)}"
                )
            given = {**given, "energy": "hessian"}
        cause = regression_argument(given) or "covariates"
        settings = Settings.of({**given, "bounds": None})
        if energies:
            settings = settings.with_energy(energies.members[0])
        # A power law can neither be stacked, nor tie the pieces of a domain.
        is_pieced = settings.domain is not None and given["family"] != "gaussian"
        settings = replace(
            settings, is_draft=True, allows_power_law=not (terms.varying or is_pieced)
        )
        if settings.mesh is not None or terms.varying:
            degrees, homogeneous = (settings.pilot,), settings.homogeneous is not False
            settings = replace(settings, degrees=degrees, homogeneous=homogeneous)
        request = cls(settings, terms, FAMILIES[given["family"]](), energies, cause)
        request._check(given)
        return request

    def _check(self, given: Mapping[str, Any]) -> None:
        own = self.settings
        clashes = {name: given.get(name) is not None for name in ("bounds", "fwhm", "noise_fwhm")}
        clashes["cv"] = bool(own.criterion and own.criterion.uses_folds)
        if not self.is_one_linear_map:
            clashes["this criterion"] = not isinstance(own.criterion, REML | None)
            clashes["candidates for the penalty"] = self.has_candidates
        for name in (name for name, is_clash in clashes.items() if is_clash):
            raise ValueError(f"{self.cause} cannot go with {name}; leave one out")

    @property
    def is_one_linear_map(self) -> bool:
        """If so, the values less the linear terms are the data of a plain fit."""
        return self.family.is_linear and not self.terms.varying

    @property
    def has_candidates(self) -> bool:
        return self.settings.penalties is not None and len(self.settings.penalties) > 1

    @property
    def penalty(self) -> float | None:
        """If it is given."""
        penalties = self.settings.penalties
        return None if penalties is None or self.has_candidates else float(penalties[0])

    @property
    def has_sites(self) -> bool:
        """Whether a given energy has noise that the rows of a site share."""
        members = self.energies.members if self.energies else (self.settings.model.energy,)
        return any(replicate_share(own) is not None for own in members)

    @property
    def chooses(self) -> bool:
        return self.settings.learns or self.settings.mesh is None or self.penalty is None
