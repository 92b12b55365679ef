"""How much memory this process may have."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path


def memory_limit() -> float:
    """In bytes: the least of the machine's, a container's and `ulimit`'s. Infinite if unknown."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits += [
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        ]
        with suppress(OSError, ValueError):
            limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        with suppress(OSError, ValueError):  # it says "max" where there is no limit
            limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
