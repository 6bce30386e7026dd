"""Work off the GUI thread, where the newest request wins and a stale result never lands."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from psygnal import Signal

from napari_mmnn._errors import Cancelled, MmnnError

Post = Callable[[Callable[[], None]], None]
"""Runs a function on the GUI thread, later. It may be called from any thread."""

_REPORT_EVERY = 0.1


class Job:
    def __init__(
        self, lane: "Lane", title: str, work: Callable[["Job"], Any], done: Callable[[Any], None]
    ) -> None:
        self.title, self.work, self.done = title, work, done
        self.fraction: float | None = None
        self.stopped = False
        self._lane, self._reported = lane, time.monotonic()

    def progress(self, done: int, total: int) -> None:
        """Raises `Cancelled` once the job is stopped or replaced."""
        if self.stopped:
            raise Cancelled
        self.fraction = done / max(total, 1)
        if time.monotonic() - self._reported > _REPORT_EVERY:
            self._reported = time.monotonic()
            self.post(self._lane.changed.emit)

    def post(self, action: Callable[[], None]) -> None:
        """Run `action` on the GUI thread, unless another job has replaced this one by then."""
        self._lane.post(lambda: action() if self._lane.job is self else None)


class Lane:
    """One job at a time, on a thread that lives only while there is work."""

    changed = Signal()
    failed = Signal(str)
    stopped = Signal()

    def __init__(self, post: Post) -> None:
        self.post = post
        self.job: Job | None = None
        self._waiting: Job | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()

    def submit(self, title: str, work: Callable[[Job], Any], done: Callable[[Any], None]) -> None:
        self.stop()
        with self._lock:
            self.job = self._waiting = Job(self, title, work, done)
            if self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="mmnn-lane")
                self._thread.start()
        self.changed.emit()

    def stop(self) -> None:
        """Ask the job to stop. What it still returns, such as the best so far, lands."""
        if self.job:
            self.job.stopped = True

    def cancel(self) -> None:
        """Stop the job, and let nothing of it land."""
        self.stop()
        with self._lock:
            self.job = self._waiting = None
        self.changed.emit()

    def join(self, timeout: float) -> None:
        if thread := self._thread:
            thread.join(timeout)

    def _serve(self) -> None:
        while True:
            with self._lock:
                job, self._waiting = self._waiting, None
                if job is None:
                    self._thread = None
                    return
            self._run(job)

    def _run(self, job: Job) -> None:
        try:
            result = job.work(job)
        except Cancelled:
            self._finish(job, self.stopped.emit)
        except Exception as error:
            if not isinstance(error, MmnnError | MemoryError) and not job.stopped:
                logging.getLogger(__name__).exception("%s failed", job.title)
            message = _as_sentence(error)
            self._finish(job, lambda: self.failed.emit(message))
        else:
            self._finish(job, lambda: job.done(result))

    def _finish(self, job: Job, action: Callable[[], None]) -> None:
        def land() -> None:
            self.job = None
            action()
            self.changed.emit()

        job.post(land)


def _as_sentence(error: Exception) -> str:
    if isinstance(error, MmnnError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for that: use a smaller crop, or fewer outputs."
    return f"That failed unexpectedly ({type(error).__name__}: {error}): the log has details."
