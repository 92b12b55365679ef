"""Work spread over threads, mostly as bands of bins.

The bands depend on the data's shape alone and BLAS runs on one thread, so the result is the same
to the bit for any thread count.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

S = TypeVar("S")
T = TypeVar("T")
# Complex numbers in a band: enough to hide Python's cost, few enough to stay near the cache.
_BAND_VALUES = 1 << 19
_WORTH_SHARING = 1 << 17
_MAX_DEFAULT_THREADS = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def bands_of(items: slice, values_each: int) -> list[slice]:
    count = items.stop - items.start
    pairs = -(-count * values_each // (2 * _BAND_VALUES))  # to share them evenly
    pieces = min(count, 2 * pairs if count * values_each > _WORTH_SHARING else 1)
    edges = [items.start + count * i // max(pieces, 1) for i in range(pieces + 1)]
    return [slice(*ends) for ends in pairwise(edges)]


def _work_off(jobs: deque[tuple[int, Callable[[], T]]]) -> dict[int, T]:
    """Other threads may be taking from the same `jobs`."""
    results: dict[int, T] = {}
    while True:
        try:
            number, job = jobs.popleft()
        except IndexError:
            return results
        results[number] = job()


@dataclass(frozen=True)
class Workers:
    """The caller's own thread, and a pool of `helpers` more."""

    pool: ThreadPoolExecutor | None = None
    helpers: int = 0

    @classmethod
    def start(cls, threads: int | None) -> "Workers":
        helpers = (threads or min(cores(), _MAX_DEFAULT_THREADS)) - 1
        return cls(ThreadPoolExecutor(helpers) if helpers else None, helpers)

    def split(self, work: Callable[[slice], T], count: int, values_each: int) -> list[T]:
        """`work` on consecutive slices of `count` items that each hold `values_each` numbers."""
        return self.map(work, bands_of(slice(0, count), values_each))

    def map(self, work: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """The caller does whatever no helper has begun, so a helper can call this too."""
        jobs: deque[tuple[int, Callable[[], T]]] = deque(enumerate(partial(work, x) for x in items))
        count = min(self.helpers, len(items) - 1)
        shares = [self.pool.submit(_work_off, jobs) for _ in range(count) if self.pool]
        try:
            results = _work_off(jobs)
        finally:
            jobs.clear()
        for share in shares:
            results |= {} if share.cancel() else share.result()
        return [results[number] for number in range(len(items))]

    def submit(self, work: Callable[..., T], *arguments: object) -> Future[T]:
        """For a helper to do while the caller goes on, even out of rankdef."""
        assert self.pool
        return self.pool.submit(one_blas_thread()(work), *arguments)

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(cancel_futures=True)


class _BlasLimit:
    """The limit is the whole process's, so the first to need it sets it, and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._libraries: Any = None
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._libraries = self._libraries or ThreadpoolController().select(user_api="blas")
                self._limit = self._libraries.limit(limits=1)
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


one_blas_thread = _BlasLimit()
