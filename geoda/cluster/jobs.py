"""How workers are set up, wherever they start, and starting them in the jobs of Slurm or PBS."""

import inspect
import logging
import os
import re
import shlex
import shutil
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from math import inf
from typing import Any

import dask
from dask.utils import parse_bytes

from geoda.engine.limits import readable_size
from geoda.errors import GeodaError, InputError, suggestion

LOOPBACK = "127.0.0.1"
SMALLEST_WORKER_BYTES = 400 * 10**6  # Python, its libraries and the compiler take most of this
WORKER_SETTINGS = {
    # A worker of one thread that pauses has nothing running that could free memory: it would hang.
    "distributed.worker.memory.pause": False,
    "distributed.worker.daemon": False,  # or a model could not start processes of its own
}
_SECONDS_UNTIL_RESUBMITTING = 15.0  # longer than a job takes to restart a worker that died
_log = logging.getLogger("geoda")


def size_in_bytes(keyword: str, text: str) -> int:
    """The bytes that a setting such as "1.5GB" stands for."""
    # A bare number could be meant as bytes, gigabytes or a share of the machine.
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"[\d.]+ ?[A-Za-z]+", str(text).strip()) and (size := parse_bytes(text.strip())) > 0:
            return size
    raise InputError(f"{keyword}= takes a size with its unit, such as 1.5GB or 64MiB; found {text!r}.")


@dataclass(frozen=True)
class Jobs:
    """Workers in jobs of a batch system, through dask-jobqueue."""

    system: str
    count: int
    cluster_class: Any
    keywords: dict[str, Any]

    @classmethod
    def checked(cls, system: str, count: int | None, job: Any) -> "Jobs":
        """The jobs that `jobqueue=`, `jobs=` and `job=` describe, if those give a job script."""
        if system.lower() not in ("slurm", "pbs"):
            raise InputError(f"jobqueue= takes 'slurm' or 'pbs'; found {system!r}.")
        if count is None or count < 1:
            raise InputError(
                f"jobs= takes the number of jobs to submit, one or more; found {count or 'none'}."
            )
        if not isinstance(job, Mapping):
            raise InputError(f'job= takes a table such as {{cores = 4, memory = "16GB"}}; found {job!r}.')
        cluster_class = getattr(_dask_jobqueue(), f"{system.upper()}Cluster")
        known = {
            key for each in cluster_class.job_cls.__mro__[:2] for key in inspect.signature(each).parameters
        }
        known = known - {"scheduler", "name", "base_class_kwargs"} | {"scheduler_options"}
        for key in sorted(job.keys() - known):
            hint = suggestion(key, known) or f" The keys there are {', '.join(sorted(known))}."
            raise InputError(f"job.{key} is not a key.{hint}")
        site = dask.config.get(f"jobqueue.{job.get('config_name', system.lower())}", {})
        given = {key.replace("-", "_"): each for key, each in site.items() if each is not None} | dict(job)
        jobs = cls(system.lower(), count, cluster_class, {**job, **_job_defaults(given)})
        jobs.script()
        return jobs

    def script(self) -> str:
        """The script of one job, with placeholders for the scheduler's address and the worker's name."""
        keywords = {key: each for key, each in self.keywords.items() if key != "scheduler_options"}
        logs = keywords.get("log_directory")
        # dask-jobqueue would create the folder, but a check writes nothing.
        keywords |= {"log_directory": os.devnull} if logs else {}
        try:
            script = self.cluster_class.job_cls("tcp://SCHEDULER", name="NAME", **keywords).job_script()
        except (TypeError, ValueError, AttributeError) as error:
            raise InputError(f"job= gives no job script: {error}") from None
        return re.sub(f"(?m)^(#\\w+ -[eo] ){os.devnull}", lambda match: f"{match[1]}{logs}", script)

    def absent_commands(self) -> list[str]:
        """Those of the commands that submit and cancel jobs which are not on the PATH."""
        commands = self.cluster_class.job_cls.submit_command, self.cluster_class.job_cls.cancel_command
        return [each for each in commands if not shutil.which(shlex.split(each)[0])]

    @contextmanager
    def running(self) -> Iterator[Any]:
        """Submit the jobs, give a client once a worker has joined, and cancel them after the block."""
        from distributed import Client, Status

        if absent := self.absent_commands():
            raise GeodaError(
                f"{absent[0]} is not on the PATH. Run where jobs are submitted, or use workers=."
            )
        refusals: list[Exception] = []

        class Job(self.cluster_class.job_cls):  # type: ignore[name-defined]
            async def start(self) -> None:
                try:
                    await super().start()
                except (RuntimeError, ValueError, OSError) as error:  # dask would log it and wait for ever.
                    refusals.append(error)
                    self.status = Status.running  # The only kind of job that dask can close.

            async def close(self) -> None:
                await super().close()
                self.status = Status.closed  # dask asserts it, and dask-jobqueue does not set it.

        with (
            self.cluster_class(job_cls=Job, silence_logs=logging.CRITICAL, **self.keywords) as cluster,
            Client(cluster) as client,
        ):
            cluster.scale(jobs=self.count)
            _log.info(
                "Submitting %d %s job(s); the work starts when a worker joins.", self.count, self.system
            )
            while refusals or not client.nthreads():
                if refusals:
                    reason = _reason(refusals[0])
                    raise GeodaError(f"{Job.submit_command} refused a job: {reason}\nCheck the table job=.")
                time.sleep(0.1)
            finished = threading.Event()
            keeper = threading.Thread(target=self._renew, args=(cluster, refusals, finished), daemon=True)
            keeper.start()
            try:
                yield client
            finally:
                finished.set()
                keeper.join()

    def _renew(self, cluster: Any, refusals: list[Exception], finished: threading.Event) -> None:
        """Submit afresh once every worker has gone, as at the end of the walltime."""
        last_seen = time.monotonic()
        while not finished.wait(_SECONDS_UNTIL_RESUBMITTING / 15):
            if len(refusals) >= self.count:
                _log.warning("The jobs were refused, and will be tried again: %s", _reason(refusals[0]))
                refusals.clear()
                last_seen = time.monotonic()
            if cluster.scheduler.workers:
                last_seen = time.monotonic()
            elif time.monotonic() - last_seen > _SECONDS_UNTIL_RESUBMITTING:
                _log.info("All workers have ended; submitting %d job(s) again.", self.count)
                refusals.clear()
                cluster.scale(jobs=0)
                while cluster.workers and not finished.wait(0.1):
                    pass
                cluster.scale(jobs=0 if finished.is_set() else self.count)
                last_seen = inf  # However long they queue.


def _dask_jobqueue() -> Any:
    """Importing it makes Ctrl-C end the process in silence, with status 0. That is undone."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue
    except ImportError:
        raise GeodaError("jobqueue= needs dask-jobqueue: pip install 'geoda[jobqueue]'.") from None
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _reason(refusal: Exception) -> str:
    return str(refusal).rpartition("stderr:")[2].strip()


def _job_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Checks what dask-jobqueue would misread, and makes its workers like those of a local cluster."""
    if "cores" not in given or "memory" not in given:
        raise InputError('job= needs the cores and memory of one job, such as {cores = 4, memory = "16GB"}.')
    for key in ("job_script_prologue", "job_extra_directives", "worker_extra_args"):
        if not isinstance(lines := given.get(key, []), list) or not all(
            isinstance(each, str) for each in lines
        ):
            raise InputError(f"job.{key} takes a list of strings; found {lines!r}.")
    for key in ("cores", "processes"):
        if type(count := given.get(key, 1)) is not int or count < 1:
            raise InputError(f"job.{key} takes a whole number, one or more; found {count!r}.")
    if not isinstance(options := given.get("scheduler_options", {}), Mapping):
        raise InputError(f"job.scheduler_options takes a table; found {options!r}.")
    processes = given.get("processes", given["cores"])
    if processes > given["cores"]:
        raise InputError(f"job.processes ({processes}) cannot exceed job.cores ({given['cores']}).")
    if size_in_bytes("job.memory", given["memory"]) < processes * SMALLEST_WORKER_BYTES:
        raise InputError(
            f"A worker needs at least {readable_size(SMALLEST_WORKER_BYTES)}, but {processes} would share "
            f"{given['memory']}. Raise job.memory or lower job.processes."
        )
    no_dashboard = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    return {
        "processes": processes,
        "worker_extra_args": [*no_dashboard, *given.get("worker_extra_args", ())],
        "job_script_prologue": [
            *(f"export DASK_{key.upper().replace('.', '__')}={on}" for key, on in WORKER_SETTINGS.items()),
            *given.get("job_script_prologue", ()),
        ],
        "scheduler_options": {
            "dashboard": "dashboard_address" in options,
            "dashboard_address": f"{LOOPBACK}:0",
            **options,
        },
    }
