"""Jobs on a Dask cluster whose workers have rankdef and see the same files."""

import logging
import os
from collections.abc import Generator
from contextlib import ExitStack
from dataclasses import replace

from rankdef_cli.api import Job
from rankdef_cli.batch.jobs import Outcome, died, work
from rankdef_cli.errors import RankdefError, explain, require
from rankdef_cli.settings import Settings

_CONNECT_SECONDS = 10


def run_on_cluster(
    jobs: list[Job], settings: Settings, scheduler: str, processes: int
) -> Generator[Outcome, None, None]:
    """Dask gives a dead worker's job to another, and fails it once it has killed several."""
    distributed = require("distributed", "cluster")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # Workers have working folders of their own.
    paths = {name: getattr(settings, name) for name in ("array", "noise_file")}
    absolute = {
        name: os.path.abspath(path)
        for name, path in paths.items()
        if path and (name == "noise_file" or os.path.isfile(path))
    }
    settings = replace(settings, **absolute)
    with ExitStack() as stack:
        if scheduler == "local":
            cluster = distributed.LocalCluster(
                n_workers=processes,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(scheduler, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise RankdefError(
                f"{scheduler}: no Dask scheduler answers there; "
                "check the address, or use --scheduler local"
            ) from error
        futures = {
            client.submit(
                work, replace(job, source=os.path.abspath(job.source)), settings, pure=False
            ): job
            for job in jobs
        }
        for future in distributed.as_completed(futures):
            job = futures.pop(future)
            try:
                outcome = replace(future.result(), source=job.source)
            except distributed.KilledWorker:
                outcome = died(job)
            except Exception as error:
                outcome = Outcome(
                    job.source, f"{job.source}: the cluster could not run it ({explain(error)})"
                )
            yield outcome
