"""Text for people: warnings, progress bars and small tables."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
from numpy.typing import ArrayLike

from .imports import LateModule

Advance = Callable[[int], object]

# Local factors that span less than this are reported as even.
_EVEN = 0.01
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_tqdm = LateModule("tqdm.auto")
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collects this thread's warnings, for work whose result may be thrown away."""
    held: list[str] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def no_progress(_: int) -> None:
    """Stands in for a progress bar."""


@contextmanager
def progress_bar(show: bool, label: str, unit: str, total: int | None = None) -> Iterator[Advance]:
    """Yield a function that advances a progress bar, or does nothing."""
    if not show:
        yield no_progress
        return
    with _tqdm.tqdm(total=total, desc=label, unit=f" {unit}", leave=False) as bar:
        yield bar.update


class Text(str):
    """A string that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def text_table(title: str, rows: dict[str, str]) -> Text:
    width = max(map(len, rows)) + 2
    return Text("\n".join([title, *(f"  {name:<{width}}{value}" for name, value in rows.items())]))


def span(values: ArrayLike, style: str) -> str:
    low, high = format(np.min(values), style), format(np.max(values), style)
    return low if low == high else f"{low} to {high}"


def local_ratios(variances: ArrayLike, counts: ArrayLike) -> str:
    """How far their roots vary about that of their mean."""
    ratios = np.sqrt(
        np.divide(variances, np.average(np.asarray(variances), weights=np.asarray(counts)))
    )
    return "even" if np.ptp(ratios) < _EVEN else f"{span(ratios, '.2g')} times the overall"
