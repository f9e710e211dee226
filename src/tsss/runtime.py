"""What the process offers: threads, optional packages, warnings and progress bars."""

import importlib
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import threadpoolctl

from . import _core
from .arrays import check_integer

# More threads than this only cost memory: every one keeps its own sums.
MAX_THREADS = 256


def thread_count(n_threads: int | None = None) -> int:
    """`n_threads` if given, else threadpoolctl's limit, else OMP_NUM_THREADS, else all cores."""
    if n_threads is not None and n_threads != -1:
        return min(check_integer(n_threads, "n_threads", 1), MAX_THREADS)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = _core.thread_limit()
    setting = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if limit <= 0 and setting.isdigit():
        limit = int(setting)
    return min(cores or 1, limit if limit > 0 else MAX_THREADS)


class _Controller(threadpoolctl.LibController):  # type: ignore[misc]
    user_api = internal_api = "tsss"
    filename_prefixes = ("_core",)
    check_symbols = ("tsss_thread_limit",)

    def get_num_threads(self) -> int:
        return thread_count()

    def set_num_threads(self, num_threads: int) -> None:
        # threadpoolctl ends a limit by setting the count that it found, which means "no limit".
        _core.set_thread_limit(0)
        if num_threads != thread_count():
            _core.set_thread_limit(num_threads)

    def get_version(self) -> None:
        return None


threadpoolctl.register(_Controller)


class _SerialBlas:
    """Holds BLAS and OpenMP to one thread. Their idle threads spin, and slow ours severalfold.

    The limit is global, so the last of any concurrent users lifts it.
    """

    def __init__(self) -> None:
        self._controller: Any = None
        self._knows_cholmod = False
        self._limiter: Any = None
        self._reset()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            # CHOLMOD brings a BLAS of its own. Looking for libraries takes milliseconds.
            has_cholmod = "sksparse.cholmod" in sys.modules
            stale = self._controller is None or has_cholmod != self._knows_cholmod
            if stale:
                self._knows_cholmod = has_cholmod
                controller = threadpoolctl.ThreadpoolController()
                self._controller = controller.select(user_api=["blas", "openmp"])
                if self._users:
                    self._limiter.restore_original_limits()
            if stale or not self._users:
                self._limiter = self._controller.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users = max(self._users - 1, 0)
            if not self._users:
                self._limiter.restore_original_limits()


serial_blas = _SerialBlas()


def optional(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the package {module.split('.')[0]}, which cannot be imported ({error}); "
            f'in the tsss source folder, run: pip install ".[{extra}]"'
        ) from error


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside this package."""
    level, frame, home = 1, sys._getframe(), os.path.dirname(__file__) + os.sep
    while frame.f_back is not None and frame.f_code.co_filename.startswith(home):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)


@contextmanager
def progress_bar(
    show: bool, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a progress bar, or does nothing."""
    if not show:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=label, unit=f" {unit}", leave=False) as bar:
        yield bar.update
