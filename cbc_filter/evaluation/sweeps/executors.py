"""Where jobs run: in this process, in local processes, or on a Dask cluster."""

import os
import queue
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeAlias

import cloudpickle

from cbc_filter.errors import InputError
from cbc_filter.evaluation.sweeps.worker import Worker, run_pickled
from cbc_filter.extras import require

Finished: TypeAlias = Iterator[tuple[Any, dict[str, Any]]]
Executor: TypeAlias = Callable[[Sequence[Any]], Finished]

_IN_FLIGHT = 256  # jobs that a Dask scheduler holds at a time
_dask_thread = threading.local()


@contextmanager
def executor(workers: int | None, cluster: str | None, say: Callable[[str], None]) -> Iterator[Executor]:
    """A function that runs jobs, and yields each with its result as it finishes.

    A job is pickled even to run in this process, so that each gets a fresh copy of a policy that keeps state.
    """
    if cluster is not None:
        with _client(cluster) as client:
            if not client.nthreads():
                say(f"The scheduler at {cluster} has no worker yet: waiting for one.")
            yield lambda jobs: _on_dask(client, jobs)
    elif workers == 0:
        yield lambda jobs: ((job, run_pickled(cloudpickle.dumps(job))) for job in jobs)
    else:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with _processes(workers or cores) as run:
            yield run


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    workers, threads = [Worker() for _ in range(count)], ThreadPoolExecutor(count)
    idle: queue.LifoQueue[Worker] = queue.LifoQueue()
    for worker in workers:
        idle.put(worker)

    def run(job: Any) -> tuple[Any, dict[str, Any]]:
        worker = idle.get()
        try:
            return job, worker.run(cloudpickle.dumps(job))
        finally:
            idle.put(worker)

    try:
        yield lambda jobs: (future.result() for future in as_completed(threads.submit(run, job) for job in jobs))
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        for worker in workers:
            worker.close()


def _client(address: str) -> Any:
    distributed = require("distributed", "cluster")
    try:
        return distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}). Check its address, as in tcp://127.0.0.1:8786."
        ) from error


def _on_dask(client: Any, jobs: Sequence[Any]) -> Finished:
    waiting = iter(jobs)
    running: dict[Any, Any] = {}
    finished = require("distributed", "cluster").as_completed(loop=client.loop)
    while True:
        for job in islice(waiting, _IN_FLIGHT - len(running)):
            future = client.submit(_run_on_dask_worker, cloudpickle.dumps(job), pure=False)
            running[future] = job
            finished.add(future)
        if not running:
            return
        future = next(finished)
        try:
            result = future.result()
        except CancelledError:
            raise ConnectionError(
                "the Dask scheduler is gone, or cancelled the sweep. Run the same command again to go on."
            ) from None
        except Exception as error:
            result = {"status": "failed", "reason": f"the cluster could not run it: {type(error).__name__}: {error}"}
        yield running.pop(future), result


def _run_on_dask_worker(job: bytes) -> dict[str, Any]:
    """In a child process, so that a crashing policy does not cost the cluster a worker."""
    if not hasattr(_dask_thread, "worker"):
        _dask_thread.worker = Worker()
    return _dask_thread.worker.run(job)
