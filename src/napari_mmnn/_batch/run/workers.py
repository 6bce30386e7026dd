"""Where the work is done: on this machine's cores, or on a dask.distributed cluster."""

import asyncio
import itertools
import logging
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from napari_mmnn._errors import MmnnError
from napari_mmnn._extras import missing_extra
from napari_mmnn._image.tiles import Progress

Runner = Callable[[Callable[[Any], Any], Sequence[Any], Progress | None], Iterable[Any]]
"""Like `map_on_cores`. On a cluster, work and items are pickled, and work may be done twice."""

DEATHS = "One worker after another died on it: give them more memory, then use --resume."
_LOST = "The cluster stopped or was lost: start it, then use --resume."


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
        from distributed.comm import CommClosedError

        waiting = iter(items)
        flying = deque[Any]()
        try:
            width = 4 * self.width
            for done, item in enumerate(items, 1):
                if len(flying) <= width // 2 and (more := list(itertools.islice(waiting, width))):
                    # Wrapped, since dask would search lists and tuples for its own keys.
                    tasks = [partial(work, further) for further in more]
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
        except (CancelledError, ClosedClientError, CommClosedError):
            raise ClusterLost(_LOST) from None
        except OSError:
            # This is also how a task says that its disk is full, which is no fault of the cluster.
            if self._answers():
                raise
            raise ClusterLost(_LOST) from None
        finally:
            if flying and self._client.status == "running":
                with suppress(OSError, CancelledError):  # the scheduler may be gone
                    self._client.cancel(list(flying))

    def _answers(self) -> bool:
        try:
            return bool(self._client.status == "running" and self._client.nthreads() is not None)
        except (OSError, CancelledError):
            return False


def _is_no_lost_connection(record: logging.LogRecord) -> bool:
    """dask logs a traceback when it loses the scheduler. `ClusterLost` says it in a sentence."""
    error = record.exc_info[1] if record.exc_info else None
    return not isinstance(error, OSError | asyncio.CancelledError)


@contextmanager
def connected(scheduler: str | None) -> Iterator[Cluster | None]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise MmnnError(missing_extra("--scheduler", "cluster")) from None
    try:
        client = Client(scheduler, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MmnnError(
            f"No dask scheduler answers at {scheduler}: start one, or check the address."
        ) from error
    for part in ("batched", "client"):
        logging.getLogger(f"distributed.{part}").addFilter(_is_no_lost_connection)
    try:
        yield Cluster(client)
    finally:
        with suppress(OSError, CancelledError):  # a lost scheduler must not hide the cause
            client.close()
