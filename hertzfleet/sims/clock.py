"""The clock: steps a study, and records each step."""

from time import perf_counter

from hertzfleet.sims.progress import Progress
from hertzfleet.sims.recorder import Recorder
from hertzfleet.sims.signals import uninterrupted
from hertzfleet.sims.study import State, Step, Study

# Quick steps are written in batches, so that storage stays a small part of the time.
COMMIT_EVERY_S = 1.0


class Clock:
    def __init__(self, study: Study, recorder: Recorder, progress: Progress) -> None:
        self._study = study
        self._recorder = recorder
        self._progress = progress
        self._steps_done = recorder.steps_done
        self._state: State = {}
        self._committed_at = perf_counter()
        self._is_recording = False

    def run(self) -> None:
        try:
            while self._steps_done < self._study.steps:
                self._tick()
        finally:
            # After a failed write the buffered rows are incomplete, and must not be committed.
            if self._steps_done > self._recorder.steps_done and not self._is_recording:
                with uninterrupted():
                    self._recorder.write_checkpoint(self._steps_done, self._state)
                    self._recorder.commit(self._steps_done)

    def _tick(self) -> None:
        began = perf_counter()
        step = self._study.step(self._steps_done, self._progress)
        state = self._study.state()
        with uninterrupted():
            self._is_recording = True
            seconds = self._record(step, state, began)
            self._is_recording = False
        self._progress.step({**step.headline, "seconds": f"{seconds:.3f}"})

    def _record(self, step: Step, state: State, began: float) -> float:
        recorder, timed = self._recorder, self._study.step_table
        self._steps_done, self._state = self._steps_done + 1, state
        is_due = perf_counter() - self._committed_at >= COMMIT_EVERY_S
        recorder.add({name: rows for name, rows in step.tables.items() if name != timed})
        if is_due:
            recorder.write_parts(but=timed)
            recorder.write_checkpoint(self._steps_done, state)
        seconds = perf_counter() - began
        recorder.add({timed: {**step.tables[timed], "seconds": seconds}})
        if is_due:
            recorder.commit(self._steps_done)
            self._committed_at = perf_counter()
        return seconds
