"""Jobs on a Dask cluster whose workers have rankdef and see the same files.

Dask hands a dead worker's jobs to the next worker, the fatal one among them, and after a few
deaths fails them all. So each job notes on the scheduler that it has begun. One that finds its own
note does not run again in company: it waits until the rest are done, and gets one try alone.
"""

import logging
import os
import pickle
import queue
import secrets
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rankdef_cli import __version__
from rankdef_cli.batch.jobs import Outcome, Work, died
from rankdef_cli.errors import RankdefError, Warn, explain, require
from rankdef_cli.job import Job
from rankdef_cli.settings import Settings

_CONNECT_SECONDS = 10
_PATIENCE = 3.0  # seconds without a worker before that is said


def run_on_cluster(
    jobs: list[Job], work: Work, scheduler: str, processes: int, warn: Warn
) -> Generator[Outcome, None, None]:
    distributed = require("distributed", "cluster")
    logging.disable()  # Dask and asyncio log tracebacks of what is told here in one line
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="distributed")  # tables of library versions
        address = scheduler
        if scheduler == "local":
            cluster = distributed.LocalCluster(
                n_workers=processes,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise RankdefError(
                f"{scheduler}: no Dask scheduler answers there; "
                "check the address, or use --scheduler local"
            ) from error
        dispatcher = _Dispatcher(client, scheduler, work, warn)
        stack.callback(dispatcher.forget)
        interrupted = []
        for job, outcome in dispatcher.run(jobs):
            if outcome:
                yield outcome
            else:
                interrupted.append(job)
        for job in interrupted:
            yield from (outcome or died(job) for _, outcome in dispatcher.run([job], alone=True))


def portable(settings: Settings) -> Settings:
    """With absolute paths, as workers have working folders of their own."""
    array, noise = settings.array, settings.noise_file
    return replace(
        settings,
        array=os.path.abspath(array) if array and os.path.isfile(array) else array,
        noise_file=noise and os.path.abspath(noise),
    )


def _task() -> Callable[[str, list[str], bytes], tuple[str, Any]]:
    """A nested function is sent as code, so it runs where rankdef is missing or differs."""

    def rankdef(version: str, note: list[str], call: bytes) -> tuple[str, Any]:
        import pickle

        from distributed import get_client, get_worker

        address = get_worker().address
        try:
            from rankdef_cli import __version__ as found
        except ImportError:
            return "unfit", f"the worker {address} has no rankdef"
        if found != version:
            return "unfit", f"the worker {address} has rankdef {found}"
        client: Any = get_client()
        if client.get_metadata(note, None):
            return "interrupted", None
        client.set_metadata(note, address)
        return "done", pickle.dumps(pickle.loads(call)())

    return rankdef


class _Dispatcher:
    def __init__(self, client: Any, scheduler: str, work: Work, warn: Warn) -> None:
        self._client, self._scheduler = client, scheduler
        self._work, self._warn = work, warn
        self._notes = f"rankdef-{secrets.token_hex(8)}"
        self._manned = time.monotonic()  # when a worker was last seen
        self._told = scheduler == "local"  # whose workers come back by themselves

    def run(self, jobs: list[Job], *, alone: bool = False) -> Iterator[tuple[Job, Outcome | None]]:
        """Each job as it ends, with no outcome if its worker died."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending, task = {}, _task()
        for job in jobs:
            note = [self._notes, secrets.token_hex(8)]
            call = pickle.dumps(partial(self._work, job.absolute()))
            future = self._ask("submit", task, __version__, note, call, pure=False)
            future.add_done_callback(ended.put)
            pending[future] = job
        while pending:
            try:
                future = ended.get(timeout=1)
            except queue.Empty:
                # A lone job may have killed the last worker, and none is left to find its note.
                worker = alone and self._ask("get_metadata", note, None)
                if worker not in self._workers() and worker:
                    self._ask("cancel", list(pending))
                    yield pending.popitem()[1], None
            else:
                job = pending.pop(future)
                yield job, self._outcome(job, future)

    def forget(self) -> None:
        with suppress(RankdefError):
            self._ask("set_metadata", [self._notes], None)

    def _outcome(self, job: Job, future: Any) -> Outcome | None:
        try:
            kind, value = future.result()
        except require("distributed", "cluster").KilledWorker:
            return None
        except Exception as error:
            self._workers()  # a lost scheduler is no fault of this job
            return Outcome(job.name, f"{job.name}: the cluster could not run it ({explain(error)})")
        if kind == "unfit":
            raise RankdefError(
                f"{value}, and this is {__version__}; "
                "install one version everywhere, and run again with --resume"
            )
        return replace(pickle.loads(value), source=job.name) if kind == "done" else None

    def _workers(self) -> list[str]:
        workers = list(self._ask("nthreads"))
        if workers:
            self._manned = time.monotonic()
        elif not self._told and time.monotonic() > self._manned + _PATIENCE:
            self._told = True
            self._warn(
                f"{self._scheduler} has no workers; waiting for one. "
                f"Start them with: dask worker {self._scheduler}"
            )
        return workers

    def _ask(self, method: str, *arguments: Any, **details: Any) -> Any:
        try:
            if self._client.status != "running":
                raise ConnectionError
            return getattr(self._client, method)(*arguments, **details)
        except Exception as error:  # which kind depends on how far the client has closed
            raise RankdefError(
                f"{self._scheduler}: the Dask scheduler was lost; "
                "start it again, and run again with --resume"
            ) from error
