"""Writing a run folder so that, whenever the run stops, it holds whole steps and their state.

Parts of tables and the checkpoint are written first. Replacing the manifest then commits them:
readers ignore whatever lies beyond its `steps_done`.
"""

import json
import math
import os
import shutil
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hertzfleet.sims import runs
from hertzfleet.sims.study import State, Tables

TIME_TYPE = pa.timestamp("ns", tz="UTC")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is whole and on the disk."""
    draft = path.with_name(f".{path.name}.draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def as_json(value: Any) -> Any:
    """Plain Python values that strict JSON can hold: what is not finite becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): as_json(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        file.write(json.dumps(as_json(content), indent=2, ensure_ascii=False).encode() + b"\n")


def as_arrow(columns: Any) -> pa.Table:
    """A table from columns, in which a single value stands for every row."""
    single = str | float | int | datetime | np.generic | None
    given = {name: columns[name] for name in columns}
    rows = next((len(value) for value in given.values() if not isinstance(value, single)), 1)
    arrays = {}
    for name, value in given.items():
        if isinstance(value, single):
            array = pa.repeat(value, rows)
        else:
            array = value if isinstance(value, pa.Array) else pa.array(value)
        arrays[name] = array.cast(TIME_TYPE) if pa.types.is_timestamp(array.type) else array
    return pa.table(arrays)


def checkpoint_path(folder: Path, steps_done: int) -> Path:
    return folder / f"checkpoint-{steps_done}.npz"


class Recorder:
    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder = folder
        self.manifest = manifest
        self._unwritten: dict[str, list[pa.Table]] = defaultdict(list)
        (folder / runs.TABLES).mkdir(exist_ok=True)

    @property
    def steps_done(self) -> int:
        return int(self.manifest["steps_done"])

    def update(self, **entries: Any) -> None:
        write_json(self.folder / runs.MANIFEST, self.manifest | entries)
        self.manifest |= entries

    def write_whole(self, tables: Tables) -> None:
        for name, columns in tables.items():
            with replacing(self.folder / runs.TABLES / f"{name}.parquet") as file:
                pq.write_table(as_arrow(columns), file)

    def add(self, tables: Tables) -> None:
        for name, columns in tables.items():
            self._unwritten[name].append(as_arrow(columns))

    def write_parts(self, but: str | None = None) -> None:
        """Write the rows added since the last commit. Each table gets one part for each commit."""
        for name in [name for name in self._unwritten if name != but]:
            part = self.folder / runs.TABLES / name / f"{self.steps_done:07d}.parquet"
            part.parent.mkdir(exist_ok=True)
            rows = pa.concat_tables(self._unwritten.pop(name), promote_options="permissive")
            with replacing(part) as file:
                pq.write_table(rows, file, use_dictionary=False)

    def write_checkpoint(self, steps_done: int, state: State) -> None:
        with replacing(checkpoint_path(self.folder, steps_done)) as file:
            np.savez(file, allow_pickle=False, **state)

    def commit(self, steps_done: int) -> None:
        """Make the steps so far readable. Their checkpoint must be written already."""
        self.write_parts()
        outdated = checkpoint_path(self.folder, self.steps_done)
        self.update(steps_done=steps_done)
        outdated.unlink(missing_ok=True)

    def finish(self, summary: Mapping[str, Any]) -> None:
        for parts in [path for path in (self.folder / runs.TABLES).iterdir() if path.is_dir()]:
            self._join(parts.name)
            shutil.rmtree(parts)
        write_json(self.folder / runs.SUMMARY, summary)
        self.update(status="finished")
        checkpoint_path(self.folder, self.steps_done).unlink(missing_ok=True)

    def _join(self, name: str) -> None:
        """Join a table's parts into one file, a part at a time."""
        whole = self.folder / runs.TABLES / f"{name}.parquet"
        parts = runs.table_files(self.folder, name, self.steps_done)
        if whole.exists() or not parts:
            return
        schema = pa.unify_schemas(list(map(pq.read_schema, parts)), promote_options="permissive")
        with replacing(whole) as file, pq.ParquetWriter(file, schema) as writer:
            for part in parts:
                rows = [schema.empty_table(), pq.ParquetFile(part).read()]
                writer.write_table(pa.concat_tables(rows, promote_options="permissive"))
