"""Work spread over threads, mostly as bands of bins.

The bands depend on the data's shape alone and BLAS runs on one thread, so the result is the same
to the bit for any thread count.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

R = TypeVar("R")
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
    if count * values_each <= _WORTH_SHARING:
        return [items] if count else []
    pairs = -(-count * values_each // (2 * _BAND_VALUES))  # to share them evenly
    pieces = min(count, 2 * pairs)
    edges = [items.start + count * i // pieces for i in range(pieces + 1)]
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


def _fulfil(future: Future[T], work: Callable[[], T]) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)
            raise


@dataclass(frozen=True)
class Workers:
    """The caller's own thread, and a pool of `helpers` more."""

    pool: ThreadPoolExecutor | None = None
    helpers: int = 0
    # For each thread that waits for another, the queue through which it is given work meanwhile.
    _idle: list[SimpleQueue[Callable[[], None]]] = field(default_factory=list)

    @classmethod
    def start(cls, threads: int | None) -> "Workers":
        helpers = (threads or min(cores(), _MAX_DEFAULT_THREADS)) - 1
        return cls(ThreadPoolExecutor(helpers) if helpers else None, helpers)

    def split(self, work: Callable[[slice], T], count: int, values_each: int) -> list[T]:
        """`work` on consecutive slices of `count` items that each hold `values_each` numbers."""
        return self.map(work, bands_of(slice(0, count), values_each))

    def map(self, work: Callable[[S], T], items: Sequence[S]) -> list[T]:
        """The caller does the first, and whatever no other thread has begun. So calls can nest."""
        if not self.pool or len(items) < 2:
            return [work(item) for item in items]
        jobs: deque[tuple[int, Callable[[], T]]] = deque(enumerate(partial(work, x) for x in items))
        _, first = jobs.popleft()
        count = min(self.helpers, len(jobs))
        shares = [self.pool.submit(_work_off, jobs) for _ in range(count)]
        for offers in self._idle[:count]:
            shares.append(Future())
            offers.put(partial(_fulfil, shares[-1], partial(_work_off, jobs)))
        try:
            results = {0: first()} | _work_off(jobs)
        finally:
            jobs.clear()
        for share in [share for share in shares if not share.cancel()]:
            results |= self.result(share)
        return [results[number] for number in range(len(items))]

    def chain(
        self, first: Callable[[R], S], second: Callable[[S], T], items: Iterable[R]
    ) -> Iterator[T]:
        """`second` of `first` of each item, in order. The next item's `first` runs beside it."""
        held: list[S] = []
        for item in items:
            jobs: list[Callable[[], Any]] = [partial(second, x) for x in held]
            jobs.append(partial(first, item))
            done = self.map(lambda job: job(), jobs)
            held, jobs = [done.pop()], []
            yield from done
        yield from map(second, held)

    def submit(self, work: Callable[..., T], *arguments: object) -> Future[T]:
        """For a helper to do while the caller goes on, even out of rankdef."""
        assert self.pool
        one_blas_thread.hold()  # from this thread, which may be the only one that is let
        future = self.pool.submit(one_blas_thread()(work), *arguments)
        future.add_done_callback(lambda _: one_blas_thread.release())
        return future

    def result(self, future: Future[T]) -> T:
        """The caller takes a share of the other threads' work rather than wait for it."""
        offers = SimpleQueue[Callable[[], None]]()
        future.add_done_callback(lambda _: offers.put(lambda: None))
        self._idle.append(offers)
        try:
            while not future.done():
                offers.get()()
        finally:
            self._idle.remove(offers)
        return future.result()

    def close(self) -> None:
        if self.pool:
            self.pool.shutdown(cancel_futures=True)


class _BlasLimit:
    """Holds BLAS to one thread, for as long as any thread of ours is at work."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._counts: list[int] = []  # to go back to

    @cached_property
    def _libraries(self) -> tuple[Any, Any]:
        """Those whose limit is the whole process's, and those where each thread has its own."""
        found, apart = ThreadpoolController().select(user_api="blas"), ("openmp", "intel", "gnu")
        layers = {getattr(one, "threading_layer", None) for one in found.lib_controllers}
        kinds = [x for x in layers if x not in apart], list(apart)
        return found.select(threading_layer=kinds[0]), found.select(threading_layer=kinds[1])

    def _set(self, counts: list[int]) -> None:
        shared = self._libraries[0]
        # threadpoolctl lets only one thread set these, until that thread leaves one of its blocks.
        with shared.select(filepath=[]).limit():
            for library, count in zip(shared.lib_controllers, counts, strict=True):
                library.set_num_threads(count)

    def _get(self) -> list[int]:
        return [library.get_num_threads() for library in self._libraries[0].lib_controllers]

    def hold(self) -> None:
        with self._lock:
            if not self._users:
                self._counts = self._counts or self._get()
                self._set([1] * len(self._counts))
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._counts)
                # If this thread was not let, the next to finish tries again.
                self._counts = [] if self._get() == self._counts else self._counts

    @contextmanager
    def __call__(self) -> Iterator[None]:
        self.hold()
        try:
            with self._libraries[1].limit(limits=1):
                yield
        finally:
            self.release()


one_blas_thread = _BlasLimit()
