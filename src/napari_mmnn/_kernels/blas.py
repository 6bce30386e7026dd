"""Keeping the linear algebra library on one thread while our own threads use the cores."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0  # the threads that are inside `one_blas_thread`


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Many small products on several tiles at once take twice as long with its own threads.

    The limit holds for the whole process, so it is lifted only when the last thread leaves.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
