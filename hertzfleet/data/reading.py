"""From a source's files to one series."""

import numpy as np

from hertzfleet.data.instants import HOUR, MINUTE
from hertzfleet.data.sources import Kind, SeriesSource
from hertzfleet.data.tables import read_table
from hertzfleet.data.timeseries import Series
from hertzfleet.errors import Faults


def read_files(source: SeriesSource, kind: Kind) -> Series:
    table, faults = read_table(source.files[0]), Faults()
    times_ns = table.times(table.columns[0], faults).as_unit("ns").to_numpy("int64").copy()
    if table.find("Hour"):
        hours = table.numbers("Hour", faults).astype(np.int64)
        times_ns += (hours - hours.min()) * HOUR
    if table.find("Minute"):
        times_ns += table.numbers("Minute", faults).astype(np.int64) * MINUTE
    column = source.column or table.columns[-1]
    values = table.numbers(column, faults)
    faults.raise_any()
    if kind == "frequency":
        values = values - round(values[0], -1) - getattr(source, "offset_hz", 0.0)
    step_ns = int(np.median(np.diff(times_ns))) if len(values) > 1 else 0
    return Series(table.name, kind, times_ns, values, step_ns, column=column)
