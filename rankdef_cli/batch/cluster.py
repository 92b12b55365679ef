"""Jobs on a Dask cluster whose workers have rankdef and see the same files.

Dask hands a dead worker's jobs to the next worker, the fatal one among them, and after a few
deaths fails them all. So each job notes on the scheduler that it has begun. One that finds its own
note does not run again in company: it waits until the rest are done, and gets one try alone.

Functions travel by name and never as bytecode, which only one version of Python can run.
"""

import logging
import os
import pickle
import pkgutil
import queue
import secrets
import time
import warnings
from collections.abc import Generator, Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from rankdef_cli import __version__
from rankdef_cli.batch.jobs import BatchJob, Outcome, Work, died, failure
from rankdef_cli.errors import RankdefError, Warn, explain, require
from rankdef_cli.settings import Settings

_CONNECT_SECONDS = 10
_PATIENCE = 3.0  # seconds without a worker before that is said


def run_on_cluster(
    jobs: list[BatchJob], work: Work, scheduler: str, processes: int, warn: Warn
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
        except TypeError as error:  # an older scheduler does not know what it is asked
            raise RankdefError(
                f"{scheduler}: the scheduler cannot work with Dask {distributed.__version__} "
                f"({error}); install one version everywhere"
            ) from error
        dispatcher = _Dispatcher(client, scheduler, work, warn)
        stack.callback(dispatcher.forget)
        dispatcher.compare_dask()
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


class _Call:
    """A call that is made by unpickling it, so a scheduler passes it on without having rankdef."""

    def __init__(self, *function_and_arguments: Any) -> None:
        self._function, *self._arguments = function_and_arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._function, tuple(self._arguments)


def _attempt(version: str, note: list[str], call: bytes) -> bytes | None:
    """On a worker: the pickled outcome, or None if the job has been begun before."""
    if version != __version__:
        raise RankdefError(f"a worker has rankdef {__version__}, and not {version}")
    distributed = require("distributed", "cluster")
    client = distributed.get_client()
    if client.get_metadata(note, None):
        return None
    client.set_metadata(note, distributed.get_worker().address)
    return pickle.dumps(pickle.loads(call)())


class _Dispatcher:
    def __init__(self, client: Any, scheduler: str, work: Work, warn: Warn) -> None:
        self._client, self._scheduler = client, scheduler
        self._work, self._warn = work, warn
        self._notes = f"rankdef-{secrets.token_hex(8)}"
        self._manned = time.monotonic()  # when a worker was last seen
        self._told = scheduler == "local"  # whose workers come back by themselves

    def run(
        self, jobs: list[BatchJob], *, alone: bool = False
    ) -> Iterator[tuple[BatchJob, Outcome | None]]:
        """Each job as it ends, with no outcome if its worker died."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        pending = {}
        for job in jobs:
            note = [self._notes, secrets.token_hex(8)]
            call = pickle.dumps(partial(self._work, job.absolute()))
            task = pickle.dumps(_Call(_attempt, __version__, note, call))
            future = self._ask("submit", pickle.loads, task, key="-".join(note))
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

    def compare_dask(self) -> None:
        """A near version may work, but a worker of a distant one dies of its first job."""
        found = self._ask("get_versions")
        machines = [found["client"], found["scheduler"], *found["workers"].values()]
        own, *others = (str(machine["packages"].get("distributed")) for machine in machines)
        if differing := sorted(set(others) - {own}):
            self._warn(
                f"{self._scheduler} runs Dask {' and '.join(differing)}, and this is {own}; "
                "if jobs fail or workers die, install one version everywhere"
            )

    def forget(self) -> None:
        with suppress(RankdefError):
            self._ask("set_metadata", [self._notes], None)

    def _outcome(self, job: BatchJob, future: Any) -> Outcome | None:
        try:
            answer = future.result()
        except require("distributed", "cluster").KilledWorker:
            return None
        except Exception as error:
            self._check_versions()  # a lost scheduler or an unfit worker is no fault of this job
            return failure(job, f"{job.name}: the cluster could not run it ({explain(error)})")
        if not answer:
            return None
        outcome: Outcome = pickle.loads(answer)
        return replace(outcome, row=replace(outcome.row, input=job.name))

    def _check_versions(self) -> None:
        """With the standard library alone, as a worker may lack rankdef."""
        versions = self._ask(
            "run", pkgutil.resolve_name, "rankdef_cli:__version__", on_error="return"
        )
        for address, found in versions.items():
            if isinstance(found, str | ImportError) and found != __version__:
                has = f"rankdef {found}" if isinstance(found, str) else "no rankdef"
                raise RankdefError(
                    f"the worker {address} has {has}, and this is {__version__}; "
                    "install one version everywhere, and run again with --resume"
                )

    def _workers(self) -> list[str]:
        workers = list(self._ask("nthreads"))
        if workers:
            self._manned = time.monotonic()
        elif not self._told and time.monotonic() > self._manned + _PATIENCE:
            self._told = True
            self._warn(
                f"{self._scheduler} has no workers; waiting for one. "
                f"Start them with: dask worker {self._scheduler} --nworkers -1 --nthreads 1"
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
