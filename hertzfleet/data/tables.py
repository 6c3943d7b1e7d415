"""Any tabular file, as named columns of text, numbers or times."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd

from hertzfleet.arrays import Floats
from hertzfleet.errors import Faults, InputError


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


class Table:
    def __init__(self, name: str, frame: pd.DataFrame) -> None:
        self.name = name
        self._frame = frame.rename(columns=lambda column: str(column).strip())
        self.columns = list(self._frame.columns)

    def __len__(self) -> int:
        return len(self._frame)

    def find(self, name: str) -> str | None:
        return next((column for column in self.columns if _key(column) == _key(name)), None)

    def place(self, row_index: int) -> str:
        return f"{self.name}, row {row_index + 2}"

    def text(self, column: str) -> np.ndarray:
        return self._frame[column].fillna("").astype(str).str.strip().to_numpy(dtype=object)

    def numbers(self, column: str, faults: Faults, *, blank: float | None = None) -> Floats:
        text = self.text(column)
        values = np.array(pd.to_numeric(text, errors="coerce"), dtype=float)
        bad = ~np.isfinite(values)
        if blank is not None:
            values[text == ""] = blank
            bad &= text != ""
        for row in np.flatnonzero(bad):
            faults.add(f'{self.place(row)}: {column} is "{text[row]}". Write a number.')
        return values

    def times(
        self,
        column: str,
        faults: Faults,
        *,
        timezone: str | None = None,
        day_first: bool | None = None,
    ) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(pd.to_datetime(self.text(column), utc=True))


def read_table(path: Path, *, expect: Collection[str] = (), sheet: str | None = None) -> Table:
    if not path.is_file():
        raise InputError(f"{path}: no such file. Check the path.")
    if path.suffix == ".xlsx":
        return Table(path.name, pd.read_excel(path, engine="calamine", dtype=str))
    return Table(path.name, pd.read_csv(path, dtype=str, keep_default_na=False, comment="\\"))


def table_from_frame(frame: pd.DataFrame, name: str) -> Table:
    return Table(name, frame)
