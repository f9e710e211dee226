"""Opens the pickles of release 0.1.0 (commit 526ab30), and keeps the names that they use.

Those pickles name that release's modules, classes and fields. Its private classes open as plain
records, which are translated to layout 1 of `pickles`. Nothing else in the package knows of them.
"""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from .._posterior.bootstrap import Bootstrap
from .._solve import SingularError, SolveError
from .._util.messages import Text
from ..mesh import Mesh, trusted_mesh
from ..spline import Spline, polynomial_of, trusted_spline
from .pickles import decode_bootstrap
from .schema import Tree
from .upgrades import LATER_PARAMETERS


class Record(SimpleNamespace):
    """Takes the fields of any of the release's dataclasses."""


_MODULES: dict[str, dict[str, object]] = {
    "bootstrap": {"Bootstrap": Bootstrap},
    "fitted": {"Fitted": Record, "Statistics": Record},
    "folds": {"Folds": Record},
    "moments": {"Sums": Record},
    "report": {"Text": Text},
    "settings": {"Settings": Record},
    "solve": {"SolveError": SolveError},
    "solve.system": {"SolveError": SolveError, "SingularError": SingularError},
    "training": {"Digest": Record},
}


def _groups(groups: list[Record]) -> list[tuple[Any, ...]]:
    """Folds had an axis of their own."""
    return [
        (
            *(sums.reshape(-1, *sums.shape[2:]) for sums in (s.design, s.response)),
            *(s.shift, s.columns, len(s.design), s.missing, s.outside),
        )
        for s in groups
    ]


def _arrays(spline: Spline) -> tuple[Any, Any]:
    return polynomial_of(spline).coefficients, polynomial_of(spline).offset


def _fit(fitted: Record) -> Tree:
    known = fitted.known_statistics
    return {
        "space": fitted.spline.space,
        "surface": _arrays(fitted.spline),
        "flat": fitted.spline.offset.ndim == 1,
        "groups": _groups(fitted.groups),
        "penalty": fitted.penalty,
        "route": fitted.solver,
        "criterion": fitted.criterion,
        "selection": fitted.selection,
        "domain": fitted.domain,
        "goodness": known and (known.edf, known.rss),
        "variance": fitted.known_variance,
    }


def upgrade_estimator(fields: dict[str, Any], key: str) -> dict[str, Any]:
    """An estimator's pickled fields as they are today. Any state is under `key`."""
    fields = LATER_PARAMETERS | fields
    if isinstance(state := fields.get(key), Record):
        digest, folds = state.digest, state.digest.folds
        fields[key] = {
            "layout": 1,
            "parameters": LATER_PARAMETERS | state.parameters,
            "seed": state.settings.seed,
            "spaces": digest.spaces,
            "groups": [_groups(groups) for groups in digest.sums],
            "folds": folds and (folds.train.astype(int), folds.test.astype(int), folds.random),
            "rows": digest.rows,
            "flat": digest.flat,
            "features": None,
            "fit": state.fitted and _fit(state.fitted),
            "screening": ({}, []),
        }
    return fields


def _open_spline(spline: Spline, fields: dict[str, Any]) -> None:
    arguments = (fields[name] for name in ("_space", "_pieces", "_offset", "_flat"))
    vars(spline).update(vars(trusted_spline(*arguments)))


def _open_bootstrap(bootstrap: Bootstrap, fields: dict[str, Any]) -> None:
    plain = {
        "layout": 1,
        "fit": _fit(fields["_fitted"]),
        "center": fields["_fitted"].center,
        "solver": "auto",
        "deviations": [_arrays(spline) for spline in fields["_deviations"]],
        "seed": fields["_seed"],
        "threads": fields["_threads"],
    }
    vars(bootstrap).update(vars(decode_bootstrap(plain)))


def install(package: ModuleType) -> None:
    """Give the package the modules and attributes that those pickles look up."""
    for path, contents in _MODULES.items():
        module = ModuleType(f"{package.__name__}.{path}", __doc__)
        vars(module).update(contents)
        sys.modules[module.__name__] = module
        parent, _, name = module.__name__.rpartition(".")
        setattr(sys.modules[parent], name, module)
    for owner, name, value in (
        (package.smoother, "_State", Record),
        (Mesh, "_trusted", staticmethod(trusted_mesh)),
        (Spline, "__setstate__", _open_spline),
        (Bootstrap, "__setstate__", _open_bootstrap),
    ):
        setattr(owner, name, value)
