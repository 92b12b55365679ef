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
# Complex numbers in a band: enough to hide Python's cost, few enough to stay near the cache.
_BAND_VALUES = 1 << 19
_MAX_DEFAULT_THREADS = 8


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    pool: ThreadPoolExecutor | None = None

    def split(self, work: Callable[[slice], T], count: int, values_each: int) -> list[T]:
        """`work` on consecutive slices of `count` items that each hold `values_each` numbers."""
        needed = -(-count * values_each // _BAND_VALUES)
        pieces = min(
            count, needed + needed % 2 if needed > 1 else 1
        )  # even, to load threads evenly
        slices = [slice(count * i // pieces, count * (i + 1) // pieces) for i in range(pieces)]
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
