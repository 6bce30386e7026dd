"""Where chunks are worked on: this machine's cores, or a dask.distributed cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from napari_mmnn._errors import MmnnError
from napari_mmnn._image.tiles import Progress, map_on_cores

Runner = Callable[[Callable[[Any], None], Sequence[Any], Progress | None], None]


def run_locally(
    work: Callable[[Any], None], items: Sequence[Any], progress: Progress | None
) -> None:
    for _ in map_on_cores(work, items, progress):
        pass


@contextmanager
def runner(scheduler: str | None) -> Iterator[Runner]:
    if scheduler is None:
        yield run_locally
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
        yield partial(_run_on_cluster, client)


def _run_on_cluster(
    client: Any, work: Callable[[Any], None], items: Sequence[Any], progress: Progress | None
) -> None:
    from distributed import as_completed

    futures = client.map(work, items, pure=False)
    try:
        for done, future in enumerate(as_completed(futures, loop=client.loop), 1):
            if future.cancelled():  # which dask also counts as completed
                raise MmnnError("The cluster stopped or was lost: start it, then use --resume.")
            future.result()
            if progress:
                progress(done, len(futures))
    finally:
        client.cancel(futures)
