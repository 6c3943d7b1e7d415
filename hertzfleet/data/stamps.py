"""Dates and times as they are written, before their day order and zone are settled.

ISO text goes through Arrow. Any other text is cut at its first colon: a long column has few
distinct halves, so each is parsed once.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, fields
from datetime import date
from enum import IntEnum
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from hertzfleet.arrays import Flags, Floats, Ints
from hertzfleet.data.decimals import is_missing, try_cast
from hertzfleet.data.instants import DAY, FIRST_YEAR, HOUR, LAST_YEAR, MINUTE, NO_TIME, SECOND
from hertzfleet.data.wording import name_key
from hertzfleet.data.zones import stated_offset_minutes

NO_OFFSET, UNKNOWN_ZONE = 10_000, 10_001
_EARLIEST, _LATEST = (
    int(np.datetime64(str(y), "ns").view(np.int64)) for y in (FIRST_YEAR, LAST_YEAR)
)
_SPREADSHEET_DAYS_TO_1970 = 25_569

_MONTHS = (
    "jan|ene|gen",
    "feb|fev",
    "mar|mrz|maer|mrt",
    "apr|avr|abr",
    "may|mai|maj|mei|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aou|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|des|dic",
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+", re.IGNORECASE)
_HEAD = re.compile(
    r"(?:(?P<date>.*?\w)\.?(?:[\s,_]+|T|\s+-\s+|\s+(?:at|kl\.?)\s+))?(?P<hour>\d\d?)"
)
_TAIL = re.compile(
    r"(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?(?:\s*(?:uhr|h)\b)?"
    r"\s*\(?(?P<zone>(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5})?\)?(?:\[[\w/]+\])?"
    r"(?:\s*(?:\s-|[–~/]|\sto|\sbis)\s*\d.*:.*)?",  # the end of an interval
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"([A-Za-z ]+\d\d?) ([\d:.]+(?: [A-Z]+)?) (\d{4})")  # Wed Mar 12 23:00 2025
# Forms without a colon, and how to give them one.
_REWRITES = [
    (re.compile(pattern, re.IGNORECASE), replacement)
    for pattern, replacement in (
        (r"(\d{8})[T _-]?(\d\d)(\d\d)(\d\d(?:\.\d+)?)\s*([a-z]*|[+-]\d+)", r"\1 \2:\3:\4\5"),
        (r"(\d{8})[T _-]?(\d\d)(\d\d)\s*([a-z]*|[+-]\d+)", r"\1 \2:\3\4"),
        (r"(.{6,}[ T_]\d\d?)[.-](\d\d)[.-](\d\d)", r"\1:\2:\3"),
        (r"(.{6,}[ T]\d\d?)[.h](\d\d)", r"\1:\2"),
        (r"(\d\d?)h(\d\d)", r"\1:\2"),
        (r"(\d\d)\s*-\s*\d\d", r"\1:00"),
        (r"(\S{8,}[ T]\d\d?|\d\d?(?= ?[ap]m))\s*([ap]m|z)?", r"\1:00 \2"),
        (r"(.+)", r"\1 00:00"),
    )
]


class Form(IntEnum):
    BLANK = 0
    UNREADABLE = 1
    CLOCK = 2  # a time of day alone
    PLAIN = 3  # the order of day and month is not in doubt
    DAY_FIRST = 4  # such as 13/01/2025
    MONTH_FIRST = 5  # such as 01/13/2025
    EITHER = 6  # such as 01/02/2025, held as day first


@dataclass(frozen=True)
class Stamps:
    wall_ns: Ints  # the clock's reading, since 1970 or since midnight; NO_TIME if there is none
    forms: NDArray[np.int8]
    offset_minutes: NDArray[np.int16]  # ahead of UTC, or NO_OFFSET or UNKNOWN_ZONE
    ends_day: Flags  # written as 24:00

    @classmethod
    def of(
        cls, wall_ns: Ints, offset_minutes: int = NO_OFFSET, blank: Flags | None = None
    ) -> "Stamps":
        """Plain stamps. Those outside the years that can be held become unreadable."""
        forms = np.full(len(wall_ns), Form.PLAIN, np.int8)
        if len(wall_ns) and not _EARLIEST <= wall_ns.min() <= wall_ns.max() < _LATEST:
            outside = (wall_ns < _EARLIEST) | (wall_ns >= _LATEST)
            wall_ns = np.where(outside, NO_TIME, wall_ns)
            forms[outside] = Form.UNREADABLE
            if blank is not None:
                forms[blank] = Form.BLANK
        offsets = np.full(len(wall_ns), offset_minutes, np.int16)
        return cls(wall_ns, forms, offsets, np.zeros(len(wall_ns), bool))

    @classmethod
    def joined(cls, parts: Sequence["Stamps"]) -> "Stamps":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def __getitem__(self, rows: Flags | Ints | slice) -> "Stamps":
        return Stamps(*(getattr(self, field.name)[rows] for field in fields(self)))


def form_of(text: str) -> Form:
    if not 4 <= len(text) <= 100 or not any(map(str.isdigit, text)):
        return Form.UNREADABLE
    head, _, tail = _in_usual_form(text).partition(":")
    return _parse_head(head)[0] if _parse_tail(tail) else Form.UNREADABLE


def parse_stamps(cells: pa.Array) -> Stamps:
    """Read a column of text, of timestamps, or of numbers that stand for times."""
    if pa.types.is_timestamp(cells.type):
        return _from_timestamps(cells)
    if not pa.types.is_string(cells.type):
        return _from_numbers(cells)
    head = cells[:50].to_pylist()
    # Arrow would take the end of the interval 00:00-00:15 for an offset.
    has_varying_ends = (
        len({text[-5:] for text in head if text[-6:-5] == "-" and text[-3] == ":"}) > 1
    )
    for zone in [None] if has_varying_ends else [None, "UTC"]:
        if (cast := try_cast(cells, pa.timestamp("ns", zone))) is not None:
            return _from_timestamps(cast)
    cells = pc.utf8_trim_whitespace(cells)
    if re.fullmatch(r"\d+(\.\d+)?", next(filter(None, cells[:100].to_pylist()), "")):
        return _from_numerals(cells)
    return _from_text(cells)


def from_calendar(years: Floats, months: Floats, days: Floats) -> Stamps:
    """Midnights. Dates that do not exist are unreadable."""
    sound = (years >= FIRST_YEAR) & (years < LAST_YEAR) & (months >= 1) & (months <= 12)
    sound &= (days >= 1) & (days <= 31)
    month = np.where(sound, (years - 1970) * 12 + months - 1, 0).astype(np.int64).view("M8[M]")
    day = month.astype("M8[D]") + np.where(sound, days - 1, 0).astype(np.int64)
    sound &= day.astype("M8[M]") == month
    return Stamps.of(np.where(sound, day.view(np.int64) * DAY, NO_TIME), blank=np.isnan(years))


def _from_timestamps(cells: pa.Array) -> Stamps:
    tick_ns = {"s": SECOND, "ms": 10**6, "us": 10**3, "ns": 1}[cells.type.unit]
    ticks = cells.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    blank = ticks == NO_TIME if cells.null_count else None
    if tick_ns > 1:
        holdable = (ticks > _EARLIEST // tick_ns) & (ticks < _LATEST // tick_ns)
        ticks = np.where(holdable, ticks * tick_ns, NO_TIME)
    return Stamps.of(ticks, 0 if cells.type.tz else NO_OFFSET, blank)


def _from_numerals(cells: pa.Array) -> Stamps:
    for number_type in (pa.int64(), pa.float64()):
        if (numbers := try_cast(cells, number_type)) is not None:
            return _from_numbers(numbers)
    is_numeral = pc.match_substring_regex(cells, r"^\d+(\.\d+)?$")
    stamps = _from_numbers(pc.if_else(is_numeral, cells, None).cast(pa.float64()))
    others = np.flatnonzero(~is_numeral.to_numpy(zero_copy_only=False))
    stamps.forms[others] = [
        Form.BLANK if is_missing(text) else Form.UNREADABLE
        for text in cells.take(others).to_pylist()
    ]
    return stamps


def _from_numbers(cells: pa.Array) -> Stamps:
    """Compact dates such as 20190809000015, Unix time, or a spreadsheet's day numbers."""
    numbers = cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    blank = np.isnan(numbers)
    numbers = np.clip(np.nan_to_num(numbers), 0, 9e18)
    typical = float(np.median(numbers[~blank][:1000])) if not blank.all() else 0.0
    digits = len(str(int(typical)))
    if digits in (8, 10, 12, 14) and 1970 <= typical // 10 ** (digits - 4) < 2100:
        compact = _from_compact(
            np.minimum(numbers, 1e15 / 10 ** (14 - digits)) * 10 ** (14 - digits), blank
        )
        if digits != 10 or (compact.forms != Form.UNREADABLE).mean() > 0.9:
            return compact
    for tick_ns in (SECOND, 10**6, 10**3, 1):
        if 3e17 <= typical * tick_ns < 4.2e18:  # 1979 to 2103
            near = np.abs(numbers / typical - 1) < 0.9
            if pa.types.is_integer(cells.type):
                wall_ns = cells.cast(pa.int64(), safe=False).fill_null(0).to_numpy() * tick_ns
            else:
                wall_ns = np.rint(numbers * near * (tick_ns / 1000)).astype(np.int64) * 1000
            return Stamps.of(np.where(near, wall_ns, NO_TIME), 0, blank)
    is_day = (numbers > 29_000) & (numbers < 73_000)
    days = np.where(is_day, numbers - _SPREADSHEET_DAYS_TO_1970, 0)
    seconds = days * 86_400
    # Day numbers are often saved with five decimals, which is just under a second.
    whole = np.rint(seconds)
    distinct = len(np.unique(whole[is_day])) == len(np.unique(seconds[is_day]))
    minutes = 60 * np.rint(seconds / 60)
    seconds = np.where(np.abs(seconds - minutes) < 0.5, minutes, whole) if distinct else seconds
    wall_ns = np.rint(seconds * 1000).astype(np.int64) * 10**6
    return Stamps.of(np.where(is_day, wall_ns, NO_TIME), blank=blank)


def _from_compact(numbers: Floats, blank: Flags) -> Stamps:
    day, clock = np.divmod(numbers.astype(np.int64), 10**6)
    midnight = from_calendar(day // 10**4 * 1.0, day // 100 % 100 * 1.0, day % 100 * 1.0)
    hour, minute, second = clock // 10**4, clock // 100 % 100, clock % 100
    sound = (midnight.forms == Form.PLAIN) & (clock <= 240_000) & (minute < 60) & (second <= 60)
    wall_ns = midnight.wall_ns + hour * HOUR + minute * MINUTE + second * SECOND
    wall_ns += np.rint(numbers % 1 * 100).astype(np.int64) * (SECOND // 100)
    stamps = Stamps.of(np.where(sound, wall_ns, NO_TIME), blank=blank)
    stamps.ends_day[:] = sound & (hour == 24)
    return stamps


def _from_text(cells: pa.Array) -> Stamps:
    has_colons = pc.all(pc.match_substring(cells, ":")).as_py()
    if not has_colons or _YEAR_LAST.fullmatch(cells[0].as_py()):
        encoded = cells.dictionary_encode()
        rewritten = [_in_usual_form(text) for text in encoded.dictionary.to_pylist()]
        cells = pa.array(rewritten, pa.string()).take(encoded.indices)
    halves = pc.split_pattern(cells, ":", max_splits=1)
    heads, tails = (pc.list_element(halves, half).dictionary_encode() for half in (0, 1))
    unreadable = (-1, 0, NO_OFFSET)
    head_table = np.array([_parse_head(text) for text in heads.dictionary.to_pylist()], np.int64)
    tail_table = np.array(
        [_parse_tail(text) or unreadable for text in tails.dictionary.to_pylist()], np.int64
    )
    forms, day, hour = head_table.reshape(-1, 3).T[:, heads.indices.to_numpy()]
    past_hour_ns, half, offsets = tail_table.reshape(-1, 3).T[:, tails.indices.to_numpy()]
    unsound = (past_hour_ns < 0) | ((half > 0) & (hour > 12)) | ((hour == 24) & (past_hour_ns > 0))
    forms[unsound & (forms != Form.BLANK)] = Form.UNREADABLE
    hour = np.where(half > 0, hour % 12 + 12 * (half - 1), hour)
    wall_ns = np.where(forms >= Form.CLOCK, day * DAY + hour * HOUR + past_hour_ns, NO_TIME)
    # In 00:00-01:00, 01:00-02:00 and so on, what looks like an offset is the interval's end.
    if len(set(tail_table.reshape(-1, 3)[:, 2].tolist())) > 4 or _all_intervals(wall_ns, offsets):
        offsets[offsets <= 0] = NO_OFFSET
    return Stamps(wall_ns, forms.astype(np.int8), offsets.astype(np.int16), hour == 24)


def _all_intervals(wall_ns: Ints, offsets: Ints) -> bool:
    """Whether differing "offsets" all lie the same time after their stamps, as ends would."""
    lengths = (-offsets[:50] - wall_ns[:50] // MINUTE) % 1440
    return len(set(offsets[:50].tolist())) > 1 and len(set(lengths.tolist())) == 1


def _in_usual_form(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    if ":" in text:
        year_last = _YEAR_LAST.fullmatch(text)
        return year_last.expand(r"\1 \3 \2") if year_last else text
    if is_missing(text):
        return ":"
    for pattern, replacement in _REWRITES:
        if match := pattern.fullmatch(text):
            return match.expand(replacement)
    return "?:"


@lru_cache(maxsize=2**14)
def _parse_head(text: str) -> tuple[Form, int, int]:
    """The form, the day since 1970 and the hour of all that precedes the first colon."""
    match = _HEAD.fullmatch(text)
    if match is None or int(match["hour"]) > 24:
        return Form.UNREADABLE if text else Form.BLANK, 0, 0
    form, day = _parse_date(match["date"]) if match["date"] else (Form.CLOCK, 0)
    return form, day, int(match["hour"])


@lru_cache(maxsize=2**16)
def _parse_tail(text: str) -> tuple[int, int, int] | None:
    """Nanoseconds past the hour, the half of the day (0 none, 1 AM, 2 PM) and the offset."""
    match = _TAIL.fullmatch(text.strip())
    if match is None:
        return None
    past_hour_ns = int(match["minute"]) * MINUTE + int(match["second"] or 0) * SECOND
    past_hour_ns += int((match["fraction"] or "").ljust(9, "0")[:9])
    offset = stated_offset_minutes(match["zone"]) if match["zone"] else NO_OFFSET
    half = " ap".index((match["half"] or " ").lower())
    return past_hour_ns, half, UNKNOWN_ZONE if offset is None else offset


def _parse_date(text: str) -> tuple[Form, int]:
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b|[年月日년월일]", " ", _WEEKDAY.sub("", text))
    if re.fullmatch(r"\d{8}", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    parts = re.findall(r"[0-9]+|[^\W\d_]+", text)
    named = [part for part in parts if not part.isdecimal()]
    numbers = [part for part in parts if part.isdecimal()]
    if len(parts) != 3 or len(named) > 1 or re.search(r"[,;|\t]", "" if named else text):
        return Form.UNREADABLE, 0
    if named:
        months = [n for n, names in enumerate(_MONTHS, 1) if re.match(names, name_key(named[0]))]
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _date(Form.PLAIN, year, months[0] if months else 0, int(day))
    if len(numbers[0]) == 4:
        return _date(Form.PLAIN, numbers[0], int(numbers[1]), int(numbers[2]))
    first, second = int(numbers[0]), int(numbers[1])
    if second > 12:
        return _date(Form.MONTH_FIRST, numbers[2], first, second)
    # No country writes the month first with dots.
    form = Form.DAY_FIRST if first > 12 else Form.PLAIN if "." in text else Form.EITHER
    return _date(form, numbers[2], second, first)


def _date(form: Form, year_text: str, month: int, day: int) -> tuple[Form, int]:
    year = int(year_text)
    if len(year_text) == 2:
        year += 2000 if year < 70 else 1900
    try:
        days = (date(year, month, day) - date(1970, 1, 1)).days
    except (ValueError, OverflowError):
        return Form.UNREADABLE, 0
    return (form, days) if FIRST_YEAR <= year < LAST_YEAR else (Form.UNREADABLE, 0)
