"""Bands of bins spread over threads.

The bands depend on the data's shape alone and BLAS runs on one thread, so the result is the same
to the bit for any thread count.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
_BAND_VALUES = (
    1 << 18
)  # complex numbers in a band: large enough to hide Python, small for the cache
_MAX_DEFAULT_THREADS = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    pool: ThreadPoolExecutor | None = None

    def split(self, work: Callable[[slice], T], count: int, values_each: int) -> list[T]:
        """`work` on consecutive slices of `count` items that each hold `values_each` numbers."""
        step = max(1, _BAND_VALUES // max(values_each, 1))
        slices = [slice(start, min(start + step, count)) for start in range(0, count, step)]
        return list((self.pool.map if self.pool and len(slices) > 1 else map)(work, slices))


@contextmanager
def start_workers(threads: int | None) -> Iterator[Workers]:
    threads = threads or min(cores(), _MAX_DEFAULT_THREADS)
    pool = ThreadPoolExecutor(threads) if threads > 1 else None
    with threadpool_limits(1, "blas"):
        try:
            yield Workers(pool)
        finally:
            if pool:
                pool.shutdown(cancel_futures=True)
