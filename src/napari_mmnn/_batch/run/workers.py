"""Where the work is done: on this machine's cores, or on a dask.distributed cluster."""

import itertools
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from typing import Any

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress

Runner = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Like `map_on_cores`. On a cluster, work and items are pickled, and work may be done twice."""

DEATHS = "One worker after another died on it: give them more memory, then use --resume."


class ClusterLost(MmnnError):
    """No other image would fare better, so the batch ends."""


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client

    @property
    def width(self) -> int:
        """Enough tasks in flight to keep all workers busy, and to make the cluster grow."""
        return max(16, 2 * sum(self._client.nthreads().values()))

    def run(
        self,
        work: Callable[[Any], Any],
        items: Sequence[Any],
        progress: Progress | None = None,
        fatal: Callable[[Any], Any] | None = None,
    ) -> Generator[Any, None, None]:
        """Results in order. The scheduler gives the task of a worker that dies to another.

        `fatal` gives the result for an item on which one worker after another has died.
        """
        from distributed import KilledWorker
        from distributed.client import ClosedClientError

        waiting, flying = iter(items), deque[Any]()
        try:
            width = 4 * self.width
            for done, item in enumerate(items, 1):
                if len(flying) <= width // 2 and (more := list(itertools.islice(waiting, width))):
                    # Wrapped, since dask would search lists and tuples for its own keys.
                    tasks = [partial(work, one) for one in more]
                    flying += self._client.map(operator.call, tasks, pure=False, key="mmnn")
                try:
                    result = flying[0].result()
                except KilledWorker:
                    if fatal is None:
                        raise MmnnError(DEATHS) from None
                    result = fatal(item)
                flying.popleft()
                if progress:
                    progress(done, len(items))
                yield result
        except (CancelledError, ClosedClientError):
            raise ClusterLost(
                "The cluster stopped or was lost: start it, then use --resume."
            ) from None
        finally:
            if flying and self._client.status == "running":
                self._client.cancel(list(flying))


@contextmanager
def connected(scheduler: str | None) -> Iterator[Cluster | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise MmnnError(
            "--scheduler needs the extra 'cluster': run pip install \"napari-mmnn[cluster]\"."
        ) from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MmnnError(
            f"No dask scheduler answers at {scheduler}: start one, or check the address."
        ) from error
    with client:
        yield Cluster(client)
