"""Attributes that are worked out once."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class memoised(Generic[Value]):
    """A property that is computed when first read. It must depend only on what never changes.

    Up to Python 3.11, `functools.cached_property` holds one lock for all instances of a class,
    which a forked child can inherit locked. This has none: threads that race each compute the
    value, and all get the first one stored.
    """

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> Value:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._name, self._compute(instance))
