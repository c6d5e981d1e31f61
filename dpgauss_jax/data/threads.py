"""A lazy `map` on several cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")

# Each worker holds a block of rows, and memory bandwidth runs out before cores do.
_MOST_WORKERS = 16


def on_threads(work: Callable[[T], U], items: Iterable[T], workers: int = 0) -> Iterator[U]:
    """`map`, by default on every core. Items are drawn in the caller's thread, a few ahead."""
    allowed = getattr(os, "sched_getaffinity", None)
    workers = workers or min(len(allowed(0)) if allowed else os.cpu_count() or 1, _MOST_WORKERS)
    pending: deque[Future[U]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
