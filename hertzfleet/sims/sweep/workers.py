"""Running points on worker actors, each point whole and in one process.

Workers may be on other machines. They get a study that has read its inputs already, run it in a
temporary folder, and send that folder's files back.
"""

import itertools
import tempfile
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hertzfleet.errors import InputError, RunError
from hertzfleet.sims import folders
from hertzfleet.sims.backend import ActorLostError, Backend
from hertzfleet.sims.progress import Progress
from hertzfleet.sims.recorder import Recorder
from hertzfleet.sims.runner import Placement, carry_out
from hertzfleet.sims.scenario import Scenario
from hertzfleet.sims.study import Study
from hertzfleet.sims.sweep.store import Files, read_files

POLL_S = 0.05
MOST_ATTEMPTS = 2  # a point that takes two workers down with it is to blame itself


@dataclass(frozen=True)
class Job:
    scenario: Scenario
    study: Study
    manifest: dict[str, Any]


@dataclass(frozen=True)
class Failure:
    reason: str


Result = Files | Failure


def run_job(job: Job) -> Result:
    try:
        with tempfile.TemporaryDirectory(prefix="hertzfleet-point-") as scratch:
            folder = folders.claim_folder(Path(scratch), "")
            folders.write_scenario(folder, job.scenario)
            recorder = Recorder(folder, job.manifest)
            recorder.write_whole(job.study.fixed_tables())
            carry_out(job.study, recorder, Placement("inline"), Progress())
            return read_files(folder)
    except Exception as error:
        return _failure(error)


def _failure(error: Exception) -> Failure:
    is_worded = isinstance(error, InputError | RunError)
    return Failure(str(error) if is_worded else f"{type(error).__name__}: {error}")


def run_here(jobs: Sequence[Callable[[], Job]]) -> Iterator[tuple[int, Result]]:
    """Yield each job's index and result, running one after another in this process."""
    for index, make_job in enumerate(jobs):
        try:
            result = run_job(make_job())
        except (InputError, RunError) as error:
            result = _failure(error)
        yield index, result


class Worker:
    """Runs a job on a thread of its own, so that it answers at once however long the job takes."""

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1)
        self._running: Future[Result] | None = None

    def start(self, job: Job) -> None:
        self._running = self._thread.submit(run_job, job)

    def collect(self) -> Result | None:
        """The job's result, or None while it runs."""
        if self._running is None:
            return Failure("its worker was restarted.")
        return self._running.result() if self._running.done() else None


class Pool:
    """Hands each free worker the next job, and replaces workers that die."""

    def __init__(self, backend: Backend, workers: int) -> None:
        self._backend = backend
        self._names = (f"worker-{number}" for number in itertools.count(1))
        self._idle = [self._hire() for _ in range(workers)]

    def _hire(self) -> str:
        return self._backend.spawn(next(self._names), Worker)

    def run(self, jobs: Sequence[Callable[[], Job]]) -> Iterator[tuple[int, Result]]:
        """Yield each job's index and result as it ends."""
        waiting, attempts = deque(range(len(jobs))), [0] * len(jobs)
        busy: dict[str, int] = {}
        while waiting or busy:
            starting = [self._idle.pop() for _ in range(min(len(self._idle), len(waiting)))]
            busy |= {worker: waiting.popleft() for worker in starting}
            for worker, index in list(busy.items()):
                try:
                    result = self._attend(worker, jobs[index] if worker in starting else None)
                except ActorLostError:
                    del busy[worker]
                    self._idle.append(self._hire())
                    attempts[index] += 1
                    if attempts[index] < MOST_ATTEMPTS:
                        waiting.append(index)
                    else:
                        yield index, Failure("its worker died twice, perhaps for lack of memory.")
                    continue
                if result is not None:
                    del busy[worker]
                    self._idle.append(worker)
                    yield index, result
            if not (self._idle and waiting):
                time.sleep(POLL_S)

    def _attend(self, worker: str, new_job: Callable[[], Job] | None) -> Result | None:
        """Start the new job, if there is one, or else ask after the one that runs."""
        try:
            if new_job:
                return self._backend.call(worker, "start", new_job())
            return self._backend.call(worker, "collect")
        except ActorLostError:
            raise
        except Exception as error:  # the study could not be sent, or not be loaded over there
            return _failure(error)
