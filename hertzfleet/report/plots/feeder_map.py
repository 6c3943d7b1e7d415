"""The feeder drawn with its loading and nodal prices, and a slider over time."""

from typing import Any

import numpy as np
import pandas as pd

from hertzfleet.arrays import Floats, Ints
from hertzfleet.report.charts import BLUE, INK, VERMILION, Chart, as_text, new_figure
from hertzfleet.report.plots.placing import place_buses
from hertzfleet.report.series import Trace, line_trace

MOST_FRAMES = 96
MOST_VALUES = 300_000  # of all buses and lines, in all frames
MANY_BUSES = 300
MOST_BUS_LABELS = 45
# From this loading upwards: the name, colour and width of a line.
LOADINGS = (
    (0.5, "50–80%", "#7b8794", 3),
    (0.8, "80–98%", INK, 4),
    (0.98, "98% or more", "#b5179e", 6),
)
PRICE_COLOURS = [[0, BLUE], [0.5, "#f4f4f4"], [1, VERMILION]]


def slots_to_draw(stress: Floats, values_per_slot: int) -> Ints:
    """Every slot if they fit, and otherwise the most stressed of each stretch."""
    frames = min(len(stress), MOST_FRAMES, max(MOST_VALUES // values_per_slot, 1))
    stretches = np.array_split(np.arange(len(stress)), frames)
    return np.array(
        [slots[np.nan_to_num(stress[slots], nan=np.inf).argmax()] for slots in stretches]
    )


class FeederMap:
    def __init__(self, buses: pd.DataFrame, lines: pd.DataFrame) -> None:
        index = pd.Index(buses.bus)
        ends = np.column_stack([index.get_indexer(lines[end]) for end in ("from_bus", "to_bus")])
        places, self._is_to_scale = place_buses(
            buses[["x", "y"]].to_numpy(), ends, np.flatnonzero(buses.is_substation)
        )
        places = places - np.nanmin(places, axis=0)
        extent = np.nanmax(places, axis=0)
        if extent[1] > extent[0] and self._is_to_scale:  # a page is wider than it is high
            places = np.column_stack([extent[1] - places[:, 1], places[:, 0]])
        self._places = (places * 1e4 / (extent.max() or 1)).round()
        self._buses, self._lines, self._ends = buses, lines, ends
        self._is_large = len(buses) > MANY_BUSES

    def chart(self, time: np.ndarray, loading: Floats, price: Floats, recorded: int) -> Chart:
        """`loading` is (slots, lines) and `price` is (slots, buses), for some `recorded` slots."""
        frames = [
            {"name": str(slot), "traces": [1, 2, 3, 4, 5], "data": self._changing(*values)}
            for slot, values in enumerate(zip(loading, price, strict=True))
        ]
        busiest = int(np.nan_to_num(loading).max(axis=1).argmax())
        *loaded, line_values, bus_values = frames[busiest]["data"]
        thin = 0.5 if self._is_large else 1
        figure = new_figure(
            "",
            "",
            line_trace(**self._segments(self._ends), name="Under 50%, or unrated", colour="#c3cbd3")
            | {"hoverinfo": "skip"},
            *(
                line_trace(**part, name=name, colour=colour, width=width * thin)
                | {"hoverinfo": "skip"}
                for part, (_, name, colour, width) in zip(loaded, LOADINGS, strict=True)
            ),
            self._line_labels() | line_values,
            self._bus_markers(bus_values["marker"]["color"], float(np.nanmax(np.abs(price)))),
            *self._landmarks(),
            height=700 if self._is_large else 580,
            margin={"l": 10},
            xaxis={"visible": False},
            yaxis={"visible": False, "scaleanchor": "x" if self._is_to_scale else None},
            sliders=[_slider(time, busiest)],
        )
        return Chart(
            "feeder", "Loading and nodal prices", self._caption(time, recorded), figure, frames
        )

    def _caption(self, time: np.ndarray, recorded: int) -> str:
        caption = (
            "Lines show their AC loading against their rating, and buses their price. The drawing "
            "opens at the most loaded slot; drag the slider, or point at a bus or a line."
        )
        if len(time) < recorded:
            caption += (
                f" It has {len(time)} of {recorded:,} recorded slots: each is the most loaded of "
                "its stretch."
            )
        return caption + " The feeder has no coordinates, so it is drawn as a tree." * (
            not self._is_to_scale
        )

    def _changing(self, loading: Floats, price: Floats) -> list[Trace]:
        grade = np.digitize(np.nan_to_num(loading), [least for least, *_ in LOADINGS]) - 1
        return [
            *(self._segments(self._ends[grade == number]) for number in range(len(LOADINGS))),
            {"customdata": _short(100 * loading, 1)},
            {"marker": {"color": _short(price, 5)}},
        ]

    def _segments(self, ends: Ints) -> Trace:
        """Lines as one trace, with a gap after each. An empty trace would leave the legend."""
        points = np.full((max(len(ends), 1), 3, 2), np.nan)
        points[: len(ends), :2] = self._places[ends]
        return {"x": _short(points[..., 0].ravel(), 0), "y": _short(points[..., 1].ravel(), 0)}

    def _line_labels(self) -> Trace:
        x, y = self._places[self._ends].mean(axis=1).T
        ratings = (
            f"rated {kva:,.0f} kVA" if np.isfinite(kva) else "unrated"
            for kva in self._lines.limit_kva
        )
        names = zip(self._lines.line, ratings, strict=True)
        return {
            "x": x,
            "y": y,
            "mode": "markers",
            "marker": {"opacity": 0, "color": INK},
            "hovertext": np.array([f"Line {as_text(name)}, {rating}" for name, rating in names]),
            "hovertemplate": "%{hovertext}<br>%{customdata}% loaded<extra></extra>",
            "showlegend": False,
        }

    def _bus_markers(self, price: list[float | None], largest_price: float) -> Trace:
        names, devices = self._buses.bus.map(as_text), self._buses.devices
        is_labelled = len(names) <= MOST_BUS_LABELS
        limit = largest_price if largest_price > 0 else 1.0
        marker = {
            "color": np.array(price, dtype=float),
            "colorscale": PRICE_COLOURS,
            "cmin": -limit,
            "cmax": limit,
            "colorbar": {"title": {"text": "Price per kWh", "side": "right"}, "thickness": 12},
            "size": 3 if self._is_large else 12 if is_labelled else 8,
            "line": {"width": 0 if self._is_large else 1, "color": "#7b8794"},
        }
        return {
            "x": self._places[:, 0],
            "y": self._places[:, 1],
            "mode": "markers+text" if is_labelled else "markers",
            "marker": marker,
            "text": names.to_numpy(),
            "textposition": "top right",
            "textfont": {"size": 10},
            "customdata": devices.to_numpy(),
            "hovertemplate": "Bus %{text}<br>%{marker.color:.4~g} per kWh"
            "<br>Devices: %{customdata:,}<extra></extra>",
            "showlegend": False,
        }

    def _landmarks(self) -> list[Trace]:
        """Devices are ringed only while they are at few enough buses to stand out."""
        has_devices = self._buses.devices.to_numpy() > 0
        kinds = [("Substation", self._buses.is_substation.to_numpy(), "square-open")]
        if has_devices.sum() <= MOST_BUS_LABELS:
            kinds.append(("Devices", has_devices, "circle-open"))
        return [
            {
                "x": self._places[rows, 0],
                "y": self._places[rows, 1],
                "name": name,
                "mode": "markers",
                "marker": {"symbol": symbol, "size": 20, "color": INK, "line": {"width": 1.5}},
                "hoverinfo": "skip",
            }
            for name, rows, symbol in kinds
        ]


def _short(values: Floats, decimals: int) -> list[float | None]:
    """Rounded, so that they take little room in a page."""
    kind = float if decimals else int
    return [kind(value) if value == value else None for value in values.round(decimals).tolist()]


def _slider(time: np.ndarray, active: int) -> dict[str, Any]:
    starts = pd.DatetimeIndex(time)
    labels = starts.strftime("%Y-%m-%d %H:%M" + ":%S" * bool(starts.second.to_numpy().any()))
    jump = {"mode": "immediate", "frame": {"duration": 0}, "transition": {"duration": 0}}
    return {
        "active": active,
        "currentvalue": {"suffix": " UTC", "font": {"color": INK, "size": 14}},
        "font": {"color": "rgba(0,0,0,0)", "size": 1},  # the steps' labels would crowd
        "ticklen": 0,
        "minorticklen": 0,
        "steps": [
            {"label": label, "method": "animate", "args": [[str(slot)], jump]}
            for slot, label in enumerate(labels)
        ],
    }
