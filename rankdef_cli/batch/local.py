"""Jobs on local processes.

A ProcessPoolExecutor fails every pending job when one worker dies. Here each worker has a pipe of
its own, so a death costs just the job that it held.
"""

import multiprocessing
import signal
import sys
from collections import deque
from collections.abc import Generator
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from rankdef_cli.batch.jobs import BatchJob, Outcome, Work, died


def _serve(connection: Connection, inherited: list[Connection], work: Work) -> None:
    for other in inherited:  # or no worker would see the parent go
        other.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on as SIGTERM
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    with suppress(EOFError, OSError):
        while True:
            connection.send(work(connection.recv()))


def run_locally(jobs: list[BatchJob], work: Work, processes: int) -> Generator[Outcome, None, None]:
    # Forking saves each worker the imports, but is unsafe with macOS's system libraries.
    context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    if sys.platform == "win32":  # which waits on at most 63 handles
        processes = min(processes, 60)
    waiting = deque(jobs)
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Any, BatchJob] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                connection = next((idle for idle in workers if idle not in busy), None)
                if connection is None:
                    connection, far_end = context.Pipe()
                    workers[connection] = context.Process(
                        target=_serve, args=(far_end, [connection, *workers], work), daemon=True
                    )
                    workers[connection].start()
                    far_end.close()
                busy[connection] = waiting.popleft()
                with suppress(OSError):  # a dead worker shows when its answer is read
                    connection.send(busy[connection])
            ready: Any
            for ready in wait(list(busy)):
                job = busy.pop(ready)
                try:
                    outcome = ready.recv()
                except (EOFError, OSError):
                    outcome = died(job)
                    ready.close()
                    workers.pop(ready).join()
                yield outcome
    finally:
        started = [worker for worker in workers.values() if worker.pid]
        for worker in started:
            worker.terminate()
        for worker in started:
            worker.join()
