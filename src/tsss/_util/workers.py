"""Where the parts of a solve run: on this process's threads, or as tasks on a Dask cluster."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol, TypeVar

from .forks import fork_guard
from .threads import in_threads

Result = TypeVar("Result")


@dataclass(frozen=True)
class Surroundings:
    """What the caller of a fit asked for: a Dask client or None, and whether to show progress."""

    client: Any = None
    shows_progress: bool = False


_surroundings: ContextVar[Surroundings] = ContextVar("surroundings")


def surroundings() -> Surroundings:
    return _surroundings.get(Surroundings())


def _client() -> Any:
    """The one that Dask would compute with, if any. A task of a cluster keeps to its worker."""
    if (distributed := sys.modules.get("distributed")) is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        owner = getattr(sys.modules["dask.base"].get_scheduler(), "__self__", None)
        return owner if isinstance(owner, distributed.Client) else None
    return None


@contextmanager
def working_on(is_lazy: bool, shows_progress: bool) -> Iterator[None]:
    token = _surroundings.set(Surroundings(_client() if is_lazy else None, shows_progress))
    try:
        yield
    finally:
        _surroundings.reset(token)


class Workers(Protocol):
    """They stand for some values, each of which a function makes, and none of which is fetched."""

    def map(self, use: Callable[[Any, Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        """use(value, argument) for each in order. Only a few arguments are read ahead."""


class Threads:
    """Each use makes its value anew, so that no more are in memory than there are threads."""

    def __init__(self, recipes: Sequence[Callable[[], Any]], threads: int) -> None:
        self._recipes, self._threads = recipes, threads

    def map(self, use: Callable[[Any, Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        pairs = zip(self._recipes, arguments, strict=True)
        return in_threads(lambda pair: use(pair[0]()(), pair[1]), pairs, self._threads)


def _call(function: Callable[[], Result]) -> Result:
    return function()


class Cluster:
    """The values stay on the workers. If one dies, Dask makes its values again."""

    def __init__(self, recipes: Sequence[Callable[[], Any]], client: Any) -> None:
        self._client, self._recipes, self._values = client, recipes, list[Any]()
        self._ahead = 2 * max(sum(client.nthreads().values()), 1)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Data sent apart from its task, as this warning advises, would be lost with a worker.
        quiet = {"distributed.admin.large-graph-warning-threshold": "1 TB"}
        with sys.modules["dask"].config.set(quiet):
            return self._client.submit(function, *arguments, pure=False)

    def map(self, use: Callable[[Any, Any], Result], arguments: Iterable[Any]) -> Iterator[Result]:
        running: deque[Any] = deque()

        def result() -> Any:
            with fork_guard.left():
                return running.popleft().result()

        for place, argument in enumerate(arguments):
            if place == len(self._values):
                self._values.append(self._submit(partial(_call, self._recipes[place]())))
            running.append(self._submit(use, self._values[place], argument))
            if len(running) > self._ahead:
                yield result()
        while running:
            yield result()


def workers_for(recipes: Sequence[Callable[[], Callable[[], Any]]], threads: int) -> Workers:
    """Each recipe, which runs here, gives a function that can be pickled and makes a value."""
    client = surroundings().client
    return Threads(recipes, threads) if client is None else Cluster(recipes, client)
