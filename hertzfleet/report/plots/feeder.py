"""The feeder over time: its drawing, its prices, and the linear model against the AC power flow."""

import numpy as np
import pandas as pd

from hertzfleet.arrays import Floats, Ints
from hertzfleet.report.charts import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    TIME,
    VERMILION,
    Chart,
    new_figure,
)
from hertzfleet.report.plots.feeder_map import FeederMap, slots_to_draw
from hertzfleet.report.reading import Block, per_slot, pick_slots, rows_per_slot
from hertzfleet.report.series import Timeline, Trace, slot_length
from hertzfleet.sims.runs import Run

LIMIT_IN_SIGHT_PU = 0.03


def charts(run: Run) -> list[Chart]:
    if "buses" not in run.tables or "slots" not in run.tables:
        return []
    slots = run.table("slots")
    buses = per_slot(run, "buses", ["v_pu", "price_per_kwh"], _bus_extremes)
    times = _Times(run, slots, buses["time"])
    prices = [_prices(slots, buses, times)] if "price_per_kwh" in slots else []
    if "feeder_lines" not in run.tables or not rows_per_slot(run, "lines"):
        return prices
    layout = run.table("feeder_buses"), run.table("feeder_lines")
    lines = per_slot(run, "lines", ["p_kw", "q_kvar", "ac_s_kva", "limit_kva"], _line_extremes)
    drawn = slots_to_draw(lines["ac_loading"][: len(buses["time"])], sum(map(len, layout)))
    found = [_drawing(run, *layout, drawn, lines["time"]), *prices]
    if np.isfinite(layout[1].limit_kva).any():
        found.append(_loading(slots, lines["loading"][: len(buses["time"])], times))
    return [*found, _voltage(slots, buses, layout[0], times), _error(slots, times)]


class _Times:
    """`slots` has every slot, and the tables of buses and lines may have fewer."""

    def __init__(self, run: Run, slots: pd.DataFrame, recorded: np.ndarray) -> None:
        self.all = Timeline.of(slots.time, slot_length(run))
        self.recorded = Timeline.of(recorded, slot_length(run))
        self._every_slots = run.info["scenario"]["output"]["every_slots"]

    def remark(self, subject: str) -> str:
        thinned = f" {subject} recorded in only one slot of {self._every_slots}."
        return thinned * (self._every_slots > 1) + self.all.remark


def _bus_extremes(block: Block) -> Block:
    return {
        "v_min_pu": block["v_pu"].min(axis=1),
        "v_max_pu": block["v_pu"].max(axis=1),
        "lowest_price": block["price_per_kwh"].min(axis=1),
        "highest_price": block["price_per_kwh"].max(axis=1),
    }


def _line_extremes(block: Block) -> Block:
    return {
        "loading": (np.hypot(block["p_kw"], block["q_kvar"]) / block["limit_kva"]).max(axis=1),
        "ac_loading": (block["ac_s_kva"] / block["limit_kva"]).max(axis=1),
    }


def _drawing(
    run: Run, buses: pd.DataFrame, lines: pd.DataFrame, drawn: Ints, time: np.ndarray
) -> Chart:
    loading = pick_slots(run, "lines", "ac_s_kva", time[drawn]) / lines.limit_kva.to_numpy()
    price = pick_slots(run, "buses", "price_per_kwh", time[drawn])
    return FeederMap(buses, lines).chart(time[drawn], loading, price, recorded=len(time))


def _prices(slots: pd.DataFrame, buses: Block, times: _Times) -> Chart:
    traces = [times.all.held(slots.price_per_kwh, "Substation", GREEN)]
    caption = "A positive price pays for absorbing, and a negative one for injecting."
    if not np.allclose(buses["lowest_price"], buses["highest_price"]):
        band = times.recorded.band(
            buses["lowest_price"], buses["highest_price"], "All buses", GREEN
        )
        traces = [*band, *traces]
        caption += " The buses' prices part where a limit of the feeder binds."
    figure = new_figure(TIME, "Price per kWh", *traces)
    return Chart("nodal_prices", "Prices", caption + times.remark("The buses were"), figure)


def _loading(slots: pd.DataFrame, linear: Floats, times: _Times) -> Chart:
    figure = new_figure(
        TIME,
        "Highest loading of a line",
        times.all.held(slots.ac_loading, "AC", BLUE),
        times.recorded.held(linear, "Linear", ORANGE, dash="dot"),
        *_worst_phase(slots, times, "phase_loading"),
        times.all.level(1, "Rating", VERMILION),
        yaxis={"tickformat": ".0%"},
    )
    caption = "The dispatch is planned on the linear model, and checked with an AC power flow."
    caption += times.remark("The linear model was")
    return Chart("loading", "Loading: linear against AC", caption, figure)


def _voltage(slots: pd.DataFrame, buses: Block, limits: pd.DataFrame, times: _Times) -> Chart:
    traces = [
        *_pair([times.all.held(slots[f"ac_v_{end}_pu"], "AC", BLUE) for end in ("min", "max")]),
        *_pair(
            [
                times.recorded.held(buses[f"v_{end}_pu"], "Linear", ORANGE, dash="dot")
                for end in ("min", "max")
            ]
        ),
        *_worst_phase(slots, times, "phase_v_min_pu", "phase_v_max_pu"),
    ]
    lowest, highest = limits.v_min_pu.min(), limits.v_max_pu.max()
    margins = {lowest: slots.ac_v_min_pu.min() - lowest, highest: highest - slots.ac_v_max_pu.max()}
    near = [limit for limit, margin in margins.items() if margin < LIMIT_IN_SIGHT_PU]
    traces += _pair([times.all.level(limit, "Limit", VERMILION) for limit in near])
    caption = (
        f"The lowest and the highest voltage of any bus. The widest limits are {lowest:g} and "
        f"{highest:g} pu.{times.remark('The linear model was')}"
    )
    figure = new_figure(TIME, "Voltage (pu)", *traces)
    return Chart("voltage", "Voltage: linear against AC", caption, figure)


def _error(slots: pd.DataFrame, times: _Times) -> Chart:
    figure = new_figure(
        TIME,
        "Power (kW)",
        times.all.held(slots.linear_error_kw, "Largest error in a line's flow", ORANGE),
        times.all.held(slots.ac_loss_kw, "AC losses", GREY, dash="dot"),
        yaxis={"rangemode": "tozero"},
    )
    caption = (
        f"Against the AC power flow, the linear model is off by at most "
        f"{slots.linear_error_kw.max():,.2f} kW in a flow and {slots.linear_error_pu.max():.2g} pu "
        f"in a voltage.{times.all.remark}"
    )
    return Chart("linear_error", "Error of the linear model", caption, figure)


def _worst_phase(slots: pd.DataFrame, times: _Times, *columns: str) -> list[Trace]:
    present = [column for column in columns if column in slots]
    return _pair([times.all.held(slots[column], "Worst phase", PINK) for column in present])


def _pair(traces: list[Trace]) -> list[Trace]:
    """Traces that share one entry of the legend."""
    return [
        trace | {"legendgroup": trace["name"], "showlegend": not number}
        for number, trace in enumerate(traces)
    ]
