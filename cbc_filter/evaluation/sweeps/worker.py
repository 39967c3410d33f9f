"""A child process that runs jobs, so that one which crashes takes no other with it.

It is started as a module, so a user's script needs no `__main__` guard. It ends when its parent does.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")


class Worker:
    """The parent's end. The process starts with the first job, and again after a crash."""

    def __init__(self) -> None:
        self._process: Any = None

    def run(self, job: bytes) -> dict[str, Any]:
        """The result of a pickled job."""
        if self._process is None:
            search_path = os.pathsep.join(map(os.path.abspath, sys.path))
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": search_path},
            )
        process = self._process
        try:
            pickle.dump(job, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(5)
            self.close()
            return {"status": "failed", "reason": f"its process died with the exit status {process.returncode}"}

    def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            process.kill()
            process.wait()
            for stream in (process.stdin, process.stdout):
                with suppress(OSError):
                    stream.close()


def run_pickled(job: bytes) -> dict[str, Any]:
    try:
        loaded = pickle.loads(job)
    except Exception as error:
        return {"status": "failed", "reason": f"the worker could not load it: {type(error).__name__}: {error}"}
    return loaded()


def _serve() -> None:
    # The pipes move aside, so that a policy which prints or reads cannot disturb them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    jobs: queue.Queue[bytes] = queue.Queue()

    def listen() -> None:
        with suppress(EOFError, pickle.UnpicklingError):
            while True:
                jobs.put(pickle.load(requests))
        os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        pickle.dump(run_pickled(jobs.get()), replies)
        sys.stdout.flush()
        replies.flush()


if __name__ == "__main__":
    _serve()
