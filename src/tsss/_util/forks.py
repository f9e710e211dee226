"""Keeps a fork from copying a lock that another thread holds.

BLAS, the import system and the dynamic loader all have locks that a child inherits as they were.
Code that may take one runs within `fork_guard`. A fork waits until every other thread has left the
guard or come to a `pause`.
"""

import atexit
import os
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

# In seconds. A fork goes ahead after this, in case the other thread is itself waiting for the one
# that forks. The largest factorisation that the limits allow takes about as long.
PATIENCE = 30


class _ForkGuard:
    def __init__(self) -> None:
        self._depths: Counter[int] = Counter()
        self._closes_at_exit = False
        self._exiting: int | None = None
        self._restart()
        atexit.register(self._close_for_exit)  # Now, so that it runs after the program's own.
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(
                before=self._close, after_in_parent=self._open, after_in_child=self._restart
            )

    def _restart(self) -> None:
        me = threading.get_ident()
        self._changed, self._forks = threading.Condition(), 0
        self._depths = +Counter({me: self._depths[me]})

    def _close(self) -> None:
        with self._changed:
            self._forks += 1
            self._changed.wait_for(lambda: set(self._depths) <= {threading.get_ident()}, PATIENCE)

    def _open(self) -> None:
        with self._changed:
            self._forks -= 1
            self._changed.notify_all()

    def _wait_for_forks(self) -> None:
        if threading.get_ident() != self._exiting:
            self._changed.wait_for(lambda: not self._forks, PATIENCE)

    def _close_for_exit(self) -> None:
        if self._closes_at_exit:
            self._exiting = threading.get_ident()
            self._close()

    def close_at_exit(self) -> None:
        """Make the program's exit wait for daemon threads too, as a fork does."""
        self._closes_at_exit = True

    def __enter__(self) -> None:
        me = threading.get_ident()
        with self._changed:
            if me not in self._depths:
                self._wait_for_forks()
            self._depths[me] += 1

    def __exit__(self, *_: object) -> None:
        with self._changed:
            self._depths -= Counter([threading.get_ident()])
            self._changed.notify_all()

    @contextmanager
    def left(self) -> Iterator[None]:
        """Step outside the guard, as while waiting for other threads. The caller holds no lock."""
        me = threading.get_ident()
        with self._changed:
            depth = self._depths.pop(me, 0)
            self._changed.notify_all()
        try:
            yield
        finally:
            if depth:
                with self._changed:
                    self._wait_for_forks()
                    self._depths[me] = depth

    def pause(self) -> None:
        """Let a waiting fork happen. The caller must hold no lock."""
        if self._forks:
            with self.left():
                pass


fork_guard = _ForkGuard()
