"""A Dask cluster: one of our own on this machine, or one that is already running."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from gridspline_cli.engine.threads import thread_count
from gridspline_cli.errors import CallError, DataError, listing, require_extra
from gridspline_cli.planning.plan import Runner
from gridspline_cli.planning.runner import local_runner

#: A running scheduler answers at once, so a wrong address need not take long to report.
_CONNECT_SECONDS = 5
#: Workers may have to be started first, as on an adaptive cluster.
_WORKER_SECONDS = 60


@contextmanager
def cluster(address: str | None, threads: int | None, paths: list[Path]) -> Iterator[Any]:
    """A client whose workers can read `paths`, or None if no cluster is asked for."""
    if address is None:
        yield None
        return
    if address != "local" and not re.fullmatch(r"((tcp|tls)://)?[^\s/]+:[0-9]{1,5}", address):
        raise CallError(f"--scheduler is {address!r}; give local, or tcp://HOST:PORT")
    require_extra("dask", "--scheduler", "dask", "distributed")
    import distributed

    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with ExitStack() as stack:
        target = address
        if address == "local":
            target = stack.enter_context(local_cluster(thread_count(threads)))
        try:
            client = stack.enter_context(distributed.Client(target, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise DataError(
                f"no Dask scheduler answers at {address} within {_CONNECT_SECONDS} s; "
                "check the address, or use --scheduler local"
            ) from error
        try:
            client.wait_for_workers(1, timeout=_WORKER_SECONDS)
            for path in paths:
                is_seen = client.run(path.resolve().exists)
                if blind := [worker for worker in is_seen if not is_seen[worker]]:
                    raise DataError(
                        f"the workers {listing(blind, 3)} cannot see {path}; use shared storage"
                    )
            yield client
        except distributed.TimeoutError as error:
            raise DataError(f"the scheduler at {address} has no workers; start some") from error
        except (distributed.KilledWorker, distributed.CancelledError) as error:
            raise DataError(
                f"the cluster at {address} lost the job ({error}); if its workers ran out of "
                "memory, lower --memory"
            ) from error


def local_cluster(workers: int) -> Any:
    """Worker processes of one thread each, reachable from this machine only."""
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        # Even with no dashboard a scheduler serves health pages, by default on every interface.
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )


def runner_of(client: Any, threads: int | None) -> Runner:
    """The function that computes a plan's pieces: on the `client`, or here if that is None."""
    if client is None:
        return local_runner(thread_count(threads), shares_reading=True)
    from gridspline_cli.planning.dask_tasks import run_on

    return partial(run_on, client)
