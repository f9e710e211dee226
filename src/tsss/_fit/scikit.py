"""What scikit-learn asks of an estimator, with no import of it until it asks."""

import sys
from collections.abc import Iterator
from functools import cache
from typing import Any, Self

from .._data.folds import is_splitter, replayable
from .._util.imports import LateModule

# What a meta-estimator may route to each method.
_METADATA = {
    "fit": ("sample_weight", "groups"),
    "partial_fit": ("sample_weight",),
    "predict": ("return_std",),
    "score": ("sample_weight",),
}

_sklearn = LateModule("sklearn")
_utils = LateModule("sklearn.utils")
_routing = LateModule("sklearn.utils.metadata_routing")


class NotFittedError(ValueError, AttributeError):
    """The model was asked for a result before it was fitted."""

    def __reduce__(self) -> tuple[Any, ...]:
        return not_fitted, self.args


@cache
def _also(base: type[Exception]) -> type[NotFittedError]:
    return type("NotFittedError", (NotFittedError, base), {})


def not_fitted(message: str) -> NotFittedError:
    """Wherever scikit-learn is in use, this is its NotFittedError too."""
    theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
    return (NotFittedError if theirs is None else _also(theirs))(message)


class overridable(property):
    """A learned attribute that a subclass, or scikit-learn's `validate_data`, may set itself."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        attributes = getattr(instance, "__dict__", {})
        return (
            attributes[self._name] if self._name in attributes else super().__get__(instance, owner)
        )

    def __set__(self, instance: Any, value: Any) -> None:
        vars(instance)[self._name] = value

    def __delete__(self, instance: Any) -> None:
        vars(instance).pop(self._name, None)


class ScikitEstimator:
    """Cloning, tags and metadata routing, for a class whose parameters are attributes."""

    _estimator_type = "regressor"  # Read by scikit-learn before version 1.6.
    cv: Any

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Any:
        targets = _utils.TargetTags(required=True, multi_output=True)
        return _utils.Tags("regressor", targets, regressor_tags=_utils.RegressorTags())

    def __sklearn_clone__(self) -> Self:
        make_lasting(self)
        given = self.get_params(deep=False).items()
        twin = type(self)(**{name: _sklearn.clone(value, safe=False) for name, value in given})
        if "_requests" in vars(self):
            twin._requests = self._requests
        return twin

    def get_metadata_routing(self) -> Any:
        """Tell scikit-learn's meta-estimators which metadata to pass on.

        `groups` are asked for by default if `cv` is a splitter that takes them.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            As the `set_*_request` methods have set it.
        """
        splitter = _routing.get_routing_for_object(self.cv if is_splitter(self.cv) else None)
        requests = {("fit", "groups"): bool(splitter.consumes("split", ["groups"]))}
        requests |= getattr(self, "_requests", {})
        routing = _routing.MetadataRequest(owner=type(self).__name__)
        for method, names in _METADATA.items():
            for name in names:
                getattr(routing, method).add_request(param=name, alias=requests.get((method, name)))
        return routing

    def _request(self, method: str, aliases: dict[str, Any]) -> Self:
        if not _sklearn.get_config().get("enable_metadata_routing"):
            raise RuntimeError(
                "requests need metadata routing; turn it on with "
                "sklearn.set_config(enable_metadata_routing=True)"
            )
        if unknown := sorted(set(aliases) - set(_METADATA[method])):
            raise TypeError(f"{method} takes {', '.join(_METADATA[method])}; not {unknown[0]}")
        changed = {name: alias for name, alias in aliases.items() if alias != _routing.UNCHANGED}
        routing = self.get_metadata_routing()
        for name, alias in changed.items():  # This checks them.
            getattr(routing, method).add_request(param=name, alias=alias)
        if type(self).get_metadata_routing is not ScikitEstimator.get_metadata_routing:
            self._metadata_request = routing  # For a subclass that puts BaseEstimator first.
        self._requests: dict[tuple[str, str], Any] = getattr(self, "_requests", {}) | {
            (method, name): alias for name, alias in changed.items()
        }
        return self

    def set_fit_request(self, **aliases: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for the arguments of `fit`.

        Parameters
        ----------
        **aliases : bool, str or None
            For `sample_weight` and `groups`: True to be passed it, False not to be, the name under
            which it comes, or None to make passing it an error.

        Returns
        -------
        SphericalSmoother
            This model.
        """
        return self._request("fit", aliases)

    def set_partial_fit_request(self, **aliases: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for the arguments of `partial_fit`.

        Parameters
        ----------
        **aliases : bool, str or None
            For `sample_weight`, as in `set_fit_request`.

        Returns
        -------
        SphericalSmoother
            This model.
        """
        return self._request("partial_fit", aliases)

    def set_predict_request(self, **aliases: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for the arguments of `predict`.

        Parameters
        ----------
        **aliases : bool, str or None
            For `return_std`, as in `set_fit_request`.

        Returns
        -------
        SphericalSmoother
            This model.
        """
        return self._request("predict", aliases)

    def set_score_request(self, **aliases: bool | str | None) -> Self:
        """Ask scikit-learn's metadata routing for the arguments of `score`.

        Parameters
        ----------
        **aliases : bool, str or None
            For `sample_weight`, as in `set_fit_request`.

        Returns
        -------
        SphericalSmoother
            This model.
        """
        return self._request("score", aliases)


def make_lasting(estimator: ScikitEstimator) -> None:
    """Replace by a list any parameter that is an iterator, such as `GroupKFold().split(...)`.

    An iterator would be spent by the first fit, and can be neither cloned nor pickled.
    """
    for name in ("cv", "degree", "covariates", "varying"):
        if isinstance(value := getattr(estimator, name, None), Iterator):
            setattr(estimator, name, replayable(value))
