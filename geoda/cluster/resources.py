"""Run a block of work on a dask.distributed cluster: a local one, batch jobs, or one that is already up."""

import logging
import os
import re
import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from typing import Any
from uuid import uuid4

import dask

from geoda._compat.dask import machine_memory
from geoda.cluster.jobs import LOOPBACK, SMALLEST_WORKER_BYTES, WORKER_SETTINGS, Jobs, size_in_bytes
from geoda.engine.limits import readable_size
from geoda.engine.tiles import tile_budget
from geoda.errors import GeodaError, InputError

_CONNECT_SECONDS = 5
# Ctrl-C reaches the workers too. This process stops them, and they need not each print a traceback.
_IGNORE_INTERRUPTS = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_log = logging.getLogger("geoda")


@dataclass(frozen=True)
class Resources:
    """Where to compute. With no workers, scheduler or jobs, on whatever dask is set to use."""

    workers: int | None = None
    memory_limit: int | None = None  # bytes for each worker
    scheduler: str | None = None
    chunk_size: int | None = None
    jobs: Jobs | None = None

    @classmethod
    def checked(
        cls,
        *,
        workers: int | str | None = None,
        memory_limit: str | None = None,
        scheduler: str | None = None,
        chunk_size: str | None = None,
        jobqueue: str | None = None,
        jobs: int | None = None,
        job: Mapping[str, Any] | None = None,
    ) -> "Resources":
        """The resources that these settings describe, if they are valid and go together."""
        budget = None if chunk_size is None else size_in_bytes("chunk_size", chunk_size)
        if jobqueue is not None:
            if (workers, memory_limit, scheduler) != (None, None, None):
                raise InputError(
                    "jobqueue= starts the workers that jobs= and job= describe, so it cannot go with "
                    "workers=, memory_limit= or scheduler=. Drop one or the other."
                )
            return cls(chunk_size=budget, jobs=Jobs.checked(jobqueue, jobs, {} if job is None else job))
        if jobs is not None or job is not None:
            raise InputError("jobs= and job= are for a batch system; name it with jobqueue='slurm' or 'pbs'.")
        if scheduler is not None and (workers is not None or memory_limit is not None):
            raise InputError(
                "scheduler= joins a cluster that has its own workers, so it cannot go with workers= or "
                "memory_limit=, which start a local one. Drop one or the other."
            )
        if workers is not None and not re.fullmatch(r"0*[1-9][0-9]*", str(workers)):
            raise InputError(f"workers= takes a whole number, one or more; found {workers!r}.")
        if workers is None:
            if memory_limit is not None:
                raise InputError("memory_limit= is for each worker process; say how many with workers=.")
            return cls(scheduler=scheduler, chunk_size=budget)
        count = int(workers)
        limit = (
            machine_memory() // count if memory_limit is None else size_in_bytes("memory_limit", memory_limit)
        )
        if min(limit, machine_memory() // count) < SMALLEST_WORKER_BYTES:
            raise InputError(
                f"A worker needs at least {readable_size(SMALLEST_WORKER_BYTES)}, but each of {count} would "
                f"have {readable_size(min(limit, machine_memory() // count))} of this machine's "
                f"{readable_size(machine_memory())}. Raise memory_limit= or lower workers=."
            )
        return cls(count, limit, None, budget)

    @contextmanager
    def active(self) -> Iterator[Any]:
        """Open and compute in this block. It gives the client, if any, and closes all that it started."""
        with ExitStack() as stack:
            if self.chunk_size:
                stack.enter_context(dask.config.set({"geoda.chunk-size": self.chunk_size}))
            if self.workers is None and self.scheduler is None and self.jobs is None:
                yield None
                return
            from distributed import KilledWorker

            stack.enter_context(_quiet_logs())
            # States travel inside their tasks on purpose: scattered data would be lost with a worker.
            stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}))
            if self.jobs is not None:
                client = stack.enter_context(self.jobs.running())
            else:
                client = stack.enter_context(
                    self._local() if self.scheduler is None else _joined(self.scheduler)
                )
            stack.enter_context(_workers_heard(client))
            try:
                yield client
            except KilledWorker as error:
                walltime = " If it outlasts a job, raise job.walltime." if self.jobs else ""
                raise GeodaError(
                    f"{error.allowed_failures + 1} workers in turn died on one task, most likely for lack "
                    "of memory. Give each worker more (memory_limit= on a local cluster), or lower "
                    f"chunk_size= from {readable_size(tile_budget())}. The task was "
                    f"{_task_label(error.task)}.{walltime}"
                    + "".join(f" {note}" for note in getattr(error, "__notes__", ()))
                ) from error

    @contextmanager
    def _local(self) -> Iterator[Any]:
        from distributed import Client, LocalCluster

        with (
            _environment_restored(),
            _script_not_imported(),
            # Here a death is seen at once, so silence only means that a model holds the interpreter's lock.
            dask.config.set({**WORKER_SETTINGS, "distributed.scheduler.worker-ttl": None}),
            LocalCluster(
                n_workers=self.workers,
                threads_per_worker=1,
                processes=True,
                memory_limit=self.memory_limit,
                host=LOOPBACK,
                # Both serve HTTP even without a dashboard.
                dashboard_address=f"{LOOPBACK}:0",
                worker_dashboard_address=f"{LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                preload=[_IGNORE_INTERRUPTS],
                silence_logs=logging.CRITICAL,
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client


def task_key(label: str) -> str:
    """A key that dask has not seen, so that the task runs, and by which a failure can be named."""
    return f"{label}-{uuid4().hex}"


def _task_label(key: object) -> str:
    return re.sub(r"-[0-9a-f]{32}$", "", str(key[0] if isinstance(key, tuple) else key))


@contextmanager
def _joined(address: str) -> Iterator[Any]:
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        host, port = get_address_host_port(address)
        if not (host and 0 < port < 2**16):
            raise ValueError(address)
    except (ValueError, NotImplementedError, ImportError):
        raise InputError(f"scheduler= takes an address such as tcp://HOST:8786; found {address!r}.") from None
    try:
        # dask would keep retrying a refused connection until its time is up.
        socket.create_connection((host, port), _CONNECT_SECONDS).close()
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, TypeError, UnicodeError) as error:  # TypeError: TLS without certificates
        raise GeodaError(
            f"No dask scheduler answers at {address} ({error}). Check the address that `dask scheduler` "
            "printed, or start a local cluster with workers=."
        ) from error
    with client:
        if not client.nthreads():
            _log.info("The scheduler at %s has no workers yet; the work starts when one joins.", address)
        yield client


@contextmanager
def _script_not_imported() -> Iterator[None]:
    """A spawned worker would run the user's script again, which fails unless that guards against it.

    multiprocessing passes over a main module that is named `__main__`, and dask sends its functions by value.
    """
    main = sys.modules["__main__"]
    spec, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec


@contextmanager
def _environment_restored() -> Iterator[None]:
    """dask passes thread counts and a hash seed to its workers by setting them in this process."""
    names = [*dask.config.get("distributed.nanny.pre-spawn-environ"), "PYTHONHASHSEED"]
    names += ["__DASK_PARENT_PID", "DASK_PARENT"]  # by dask's version
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Failures that matter come back as exceptions."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _workers_heard(client: Any) -> Iterator[None]:
    """Repeat here, once each, what geoda logs on the workers, such as that it is compiling."""
    from distributed import WorkerPlugin

    topic, heard = f"geoda-{uuid4().hex}", set()

    class Relay(WorkerPlugin):
        def setup(self, worker: Any) -> None:
            logger = logging.getLogger("geoda")
            self.level, self.handler = logger.level, _EventHandler(worker, topic)
            logger.setLevel(logging.INFO)
            logger.addHandler(self.handler)

        def teardown(self, worker: Any) -> None:
            logger = logging.getLogger("geoda")
            logger.removeHandler(self.handler)
            logger.setLevel(self.level)

    def repeat(event: tuple[float, str]) -> None:
        if event[1] not in heard:
            heard.add(event[1])
            _log.info("%s", event[1])

    client.subscribe_topic(topic, repeat)
    client.register_plugin(Relay(), name=topic)
    try:
        yield
    finally:
        if client.cluster is None and client.status == "running":  # that cluster outlives this block
            with suppress(OSError):
                client.unregister_worker_plugin(topic)


class _EventHandler(logging.Handler):
    def __init__(self, worker: Any, topic: str) -> None:
        super().__init__()
        self._worker, self._topic = worker, topic

    def emit(self, record: logging.LogRecord) -> None:
        self._worker.log_event(self._topic, record.getMessage())
