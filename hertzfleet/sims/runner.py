"""A whole run: check the input, make the folder, start the actors and run the clock."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from hertzfleet.errors import Faults, RunError
from hertzfleet.sims import folders
from hertzfleet.sims.backend import check_backend, open_backend
from hertzfleet.sims.clock import Clock
from hertzfleet.sims.dealing import check_actor_count
from hertzfleet.sims.documents import Document
from hertzfleet.sims.progress import Progress
from hertzfleet.sims.recorder import Recorder
from hertzfleet.sims.runs import Run
from hertzfleet.sims.study import Study, prepare


@dataclass(frozen=True)
class Placement:
    """Where a run's actors go. It never changes the results."""

    backend: str = "ray"
    address: str | None = None
    actors: int | None = None


def run_document(
    document: Document, out: Path | None, placement: Placement, progress: Progress
) -> Run:
    faults = Faults()
    with faults.collect():
        scenario, study = prepare(document)
        check_actor_count(study.devices, placement.actors)
    with faults.collect():
        check_backend(placement.backend, placement.address, placement.actors)
    if out is not None:
        with faults.collect():
            folders.check_free(out)
    faults.raise_any()

    folder = folders.claim_folder(out, document.name)
    folders.write_scenario(folder, scenario)
    recorder = Recorder(folder, folders.new_manifest(document.name, scenario, study))
    recorder.write_whole(study.fixed_tables())
    return carry_out(study, recorder, placement, progress)


def carry_out(study: Study, recorder: Recorder, placement: Placement, progress: Progress) -> Run:
    """Run the steps that the folder lacks, and leave its status true however that ends."""
    try:
        _run_steps(study, recorder, placement, progress)
    except BaseException as error:
        is_interrupt = isinstance(error, KeyboardInterrupt)
        with suppress(OSError):
            recorder.update(status="interrupted" if is_interrupt else "failed")
        kept = f"{recorder.folder} holds {recorder.steps_done} of {study.steps} {study.step_name}s."
        if isinstance(error, OSError):
            raise RunError(f"{error.strerror or error}. {kept}") from error
        error.add_note(kept)
        raise
    finally:
        progress.end()
    return Run(recorder.folder)


def _run_steps(study: Study, recorder: Recorder, placement: Placement, progress: Progress) -> None:
    backend_name = "inline" if study.needs_one_process else placement.backend
    recorder.update(status="running", backend=backend_name)
    progress.begin(study.describe(), study.step_name, study.steps, recorder.steps_done)
    for note in study.notes:
        progress.note(note)
    with open_backend(backend_name, placement.address) as backend:
        study.start(backend, placement.actors)
        recorder.update(actors=backend.places())
        Clock(study, recorder, progress).run()
        outcome = study.finish(Run(recorder.folder))
    recorder.write_whole(outcome.tables)
    head = {"study": recorder.manifest["study"], "status": "finished"}
    recorder.finish(head | outcome.summary | {"warnings": outcome.warnings, "notes": study.notes})
