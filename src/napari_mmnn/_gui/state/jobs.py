"""Work off the GUI thread, where the newest request wins and a stale result never lands."""

import logging
import threading
import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, Generic, TypeVar

from psygnal import Signal

from napari_mmnn._errors import Cancelled, MmnnError

Value = TypeVar("Value")
Post = Callable[[Callable[[], None]], None]
"""Runs a function on the GUI thread, later. It may be called from any thread."""

_REPORT_EVERY = 0.2  # seconds


class Job:
    """One piece of work: `work` runs in the background, and `done` gets its result."""

    def __init__(
        self, worker: "Worker", work: Callable[["Job"], Any], done: Callable[[Any], None]
    ) -> None:
        self.work = work
        self.done = done
        self.title = worker.title
        self.fraction = 0.0
        self.stopped = False
        self._worker = worker
        self._started = self._reported = time.monotonic()

    def progress(self, done: float, total: float) -> None:
        """Raises `Cancelled` once the job is stopped or replaced."""
        if self.stopped:
            raise Cancelled
        if done < self.fraction * total:  # another stage, with a pace of its own
            self._started = time.monotonic()
        self.fraction = done / max(total, 1)
        if time.monotonic() - self._reported > _REPORT_EVERY:
            self._reported = time.monotonic()
            self.post(self._worker.changed.emit)

    @property
    def seconds_left(self) -> float | None:
        spent = time.monotonic() - self._started
        return spent * (1 / self.fraction - 1) if spent > 2 and self.fraction else None

    def post(self, action: Callable[[], None]) -> None:
        """Run `action` on the GUI thread, unless another job has replaced this one by then."""
        self._worker.post(lambda: action() if self._worker.job is self else None)


class Worker:
    """One job at a time, on a thread that lives only while there is work.

    `problem` is why the last job gave nothing.
    """

    changed = Signal()

    def __init__(self, post: Post, title: str) -> None:
        self.post = post
        self.title = title
        self.problem = ""
        self.job: Job | None = None
        self._waiting: Job | None = None
        self._thread: threading.Thread | None = None
        self._lock = threading.Lock()
        self._conditions: list[Callable[[], bool]] = []

    def is_busy(self) -> bool:
        return self.job is not None

    def waits_for(self, in_progress: Callable[[], bool]) -> None:
        """Declare that the work which an update starts is put off while `in_progress()`."""
        self._conditions.append(in_progress)

    @property
    def must_wait(self) -> bool:
        return any(in_progress() for in_progress in self._conditions)

    def submit(self, work: Callable[[Job], Any], done: Callable[[Any], None]) -> None:
        self.cancel()
        with self._lock:
            self.job = self._waiting = Job(self, work, done)
            if self._thread is None:
                self._thread = threading.Thread(target=self._serve, name="mmnn-worker")
                self._thread.start()

    def stop(self) -> None:
        """Ask the job to stop. What it still returns, such as the best so far, lands."""
        if self.job:
            self.job.stopped = True

    def cancel(self) -> None:
        """Stop the job, and let nothing of it land."""
        self.stop()
        self.problem = ""
        with self._lock:
            self.job = self._waiting = None

    def join(self, timeout: float) -> None:
        if thread := self._thread:
            thread.join(timeout)

    def _serve(self) -> None:
        while True:
            with self._lock:
                job = self._waiting
                self._waiting = None
                if job is None:
                    self._thread = None
                    return
            self._run(job)

    def _run(self, job: Job) -> None:
        result = None
        problem = ""
        try:
            result = job.work(job)
        except Exception as error:
            problem = _as_sentence(error, job)

        def land() -> None:
            self.job = None
            self.problem = problem
            if not problem:
                job.done(result)
            self.changed.emit()

        job.post(land)


class Computed(Worker, Generic[Value]):
    """A value that belongs to a key, such as a model and an image, and never outlives it."""

    value: Value | None = None
    _key: Hashable = None
    _asked = False

    def follow(self, key: Hashable, work: Callable[[Job], Value]) -> None:
        """Work the value out, unless that was already asked for with this key."""
        if (key != self._key or not self._asked) and not self.must_wait:
            self.request(key, work)

    def request(self, key: Hashable, work: Callable[[Job], Value], keep: bool = False) -> None:
        """With `keep`, the old value stays until the new one is there."""
        self._key = key
        self._asked = True
        if not keep:
            self.value = None
        self.submit(work, lambda value: setattr(self, "value", value))

    def keep_for(self, key: Hashable) -> None:
        if key != self._key:
            self.cancel()
            self._key = key
            self._asked = False
            self.value = None


class Measurement(Worker, Generic[Value]):
    """A number that follows the user's work once they have asked for it.

    `value` stays while a newer one is on its way, and is then not `current`.
    """

    value: Value | None = None
    followed = False
    _subject: object = None
    _key: object = None
    _value_key: object = None
    _asked = _started = False

    @property
    def current(self) -> bool:
        return self.value is not None and self._value_key == self._key

    def start(self) -> None:
        self._asked = False
        self._started = True
        self.changed.emit()

    def drop(self) -> None:
        self.cancel()
        self._started &= self._subject is None
        self.value = self._subject = self._key = None
        self._asked = self.followed = False

    def follow(
        self, subject: object, key: object, work: Callable[[Job], Value], wanted: bool
    ) -> None:
        """Another `subject` drops the value. Unless it is `wanted`, that takes another `start`."""
        if subject != self._subject:
            self.drop()
        if key != self._key:
            self.cancel()
            self._asked = False
        self._subject = subject
        self._key = key
        self.followed = wanted or self._started
        if self.followed and not (self._asked or self.must_wait):
            self._asked = True
            self.submit(work, partial(self.land, key))

    def land(self, key: object, value: Value) -> None:
        self.value = value
        self._value_key = key


def _as_sentence(error: Exception, job: Job) -> str:
    if isinstance(error, Cancelled) or job.stopped:
        return f"{job.title} was stopped."
    if isinstance(error, MmnnError):
        return str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for that: use a smaller crop, or fewer outputs."
    logging.getLogger(__name__).error("%s failed", job.title, exc_info=error)
    return f"That failed unexpectedly ({type(error).__name__}: {error}): the log has details."
