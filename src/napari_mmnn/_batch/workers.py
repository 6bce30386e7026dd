"""Where the work is done: on this machine's cores, or on a dask.distributed cluster."""

import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress

Runner = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Like `map_on_cores`. On a cluster, work and items are pickled, and work may be done twice."""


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
        self, work: Callable[[Any], Any], items: Sequence[Any], progress: Progress | None = None
    ) -> Iterator[Any]:
        """Results in order. The scheduler gives the task of a worker that dies to another."""
        waiting, flying = iter(items), deque[Any]()
        width = 4 * self.width if len(items) > 1 else 1
        try:
            for done in range(1, len(items) + 1):
                if len(flying) <= width // 2 and (more := list(itertools.islice(waiting, width))):
                    flying += self._client.map(work, more, pure=False, key="mmnn")
                result = flying[0].result()
                flying.popleft()
                if progress:
                    progress(done, len(items))
                yield result
        except CancelledError:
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
            "--scheduler needs the extra 'cluster': in the checkout, run pip install '.[cluster]'."
        ) from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MmnnError(
            f"No dask scheduler answers at {scheduler}: start one, or check the address."
        ) from error
    with client:
        yield Cluster(client)
