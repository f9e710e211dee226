"""How many threads the core uses, and how BLAS is kept out of their way."""

import os
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import threadpoolctl

from .. import _core
from .arrays import check_integer
from .forks import fork_guard

# More threads than this only cost memory: every one keeps its own sums.
MAX_THREADS = 256

Item = TypeVar("Item")
Result = TypeVar("Result")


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


def in_threads(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Iterator[Result]:
    """As `map`. Few items are read ahead, so that an interrupt waits for few."""
    if threads == 1:
        yield from map(function, items)
        return
    pool, running = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for item in items:
            running.append(pool.submit(function, item))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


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

    The limit is global, so the last of any concurrent users lifts it. Users are within the
    `fork_guard` too.
    """

    def __init__(self) -> None:
        self._controller: Any = None
        self._knows_cholmod = False
        self._limiter: Any = None
        self._lock = threading.Lock()
        self._users: Counter[int] = Counter()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._forget_other_threads)

    def _forget_other_threads(self) -> None:
        me, self._lock = threading.get_ident(), threading.Lock()
        if self._users and me not in self._users:
            self._restore()
        self._users = +Counter({me: self._users[me]})

    @contextmanager
    def _in_control(self) -> Iterator[None]:
        """From version 3.8, threadpoolctl lets only one thread set OpenBLAS's limit."""

        def release() -> None:
            for library in self._controller.lib_controllers:
                if hasattr(library, "clear_controlling_thread"):
                    library.clear_controlling_thread(force=True)

        release()
        yield
        release()

    def _restore(self) -> None:
        with self._in_control():
            self._limiter.restore_original_limits()

    def _limit(self) -> None:
        # CHOLMOD brings a BLAS of its own. Looking for libraries takes milliseconds.
        has_cholmod = "sksparse.cholmod" in sys.modules
        stale = self._controller is None or has_cholmod != self._knows_cholmod
        if stale:
            self._knows_cholmod = has_cholmod
            self._controller = threadpoolctl.ThreadpoolController().select(
                user_api=["blas", "openmp"]
            )
            if self._users:
                self._restore()
        if stale or not self._users:
            with self._in_control():
                self._limiter = self._controller.limit(limits=1)

    @contextmanager
    def without_teams(self) -> Iterator[None]:
        """Also for OpenMP code that names its own number of threads, as CHOLMOD does.

        A forked child would wait for ever for a team that its parent had started.
        """
        with self:
            runtimes = [
                (library.dynlib, library.dynlib.omp_get_max_active_levels())
                for library in self._controller.select(user_api="openmp").lib_controllers
            ]
            # Some runtimes share the setting among threads. Whoever found it on turns it back on.
            changed = [(runtime, levels) for runtime, levels in runtimes if levels]
            for runtime, _ in changed:
                runtime.omp_set_max_active_levels(0)
            try:
                yield
            finally:
                for runtime, levels in changed:
                    runtime.omp_set_max_active_levels(levels)

    def __enter__(self) -> None:
        with fork_guard, self._lock:
            self._limit()
            self._users[threading.get_ident()] += 1
            fork_guard.__enter__()

    def __exit__(self, *_: object) -> None:
        with fork_guard, self._lock:
            fork_guard.__exit__()
            self._users -= Counter([threading.get_ident()])
            if not self._users:
                self._restore()


serial_blas = _SerialBlas()
