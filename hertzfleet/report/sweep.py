"""A sweep's results as an offline page, and as text for the terminal."""

import html
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from hertzfleet.report.charts import Chart
from hertzfleet.report.sweep_charts import headline_columns, sweep_charts
from hertzfleet.report.terminal import printable
from hertzfleet.sims.recorder import replacing
from hertzfleet.sims.sweep.results import CSV, FAILED, PAGE, Sweep

STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 60rem; margin: 2rem auto; padding: 0 1rem }
h2 { font-size: 1.1rem; margin: 2rem 0 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
"""


def write_sweep_page(sweep: Sweep, note: Callable[[str], None]) -> None:
    charts, problems = sweep_charts(sweep)
    for problem in problems:
        note(problem)
    lines = [tally(sweep), *problems, *failures(sweep), f"{CSV} has every figure of every run."]
    title = f"Sweep of {sweep.summary['name']}"
    _write_page(sweep.folder / PAGE, title, lines, charts, overview(sweep))


def _write_page(
    path: Path, title: str, lines: list[str], charts: list[Chart], table: pd.DataFrame
) -> None:
    text = html.escape
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{text(title)}</title>',
        f"<style>{STYLE}</style><h1>{text(title)}</h1>",
        *(f"<p>{text(line)}</p>" for line in lines),
        *(
            f"<h2>{text(chart.title)}</h2><p>{text(chart.caption)}</p>"
            + chart.figure.to_html(full_html=False, include_plotlyjs=number == 0)
            for number, chart in enumerate(charts)
        ),
        f"<h2>Points</h2>{table.to_html(index=False, border=0)}",
    ]
    with replacing(path) as file:
        file.write("\n".join(parts).encode())


def tally(sweep: Sweep) -> str:
    summary = sweep.summary
    text = f"{summary['finished']:,} of {summary['points']:,} points finished"
    text += f", {summary['reused']:,} of them earlier." if summary["reused"] else "."
    if summary["finished"] < summary["points"]:
        text += " The others are left out of the plots and their means."
    table = sweep.table()
    if "converged" in table and (count := table["converged"].eq(False).sum()):
        text += f" {count:,} did not converge in every slot."
    if count := table["warnings"].ne("").sum():
        text += f" {count:,} gave warnings: see that column of {CSV}."
    return text


def failures(sweep: Sweep) -> list[str]:
    table, varied = sweep.table(), sweep.summary["varied"]
    return [
        f"Failed at {', '.join(f'{key}={_cell(row[key], 12)}' for key in varied)}: {row['error']}"
        for row in table[table.status == FAILED].to_dict("records")
    ]


def overview(sweep: Sweep) -> pd.DataFrame:
    """The varied keys and the headline figures, as text."""
    table = sweep.table()
    digits = dict.fromkeys([*sweep.summary["varied"], "status"], 12)
    digits |= dict.fromkeys(headline_columns(sweep), 6)
    return pd.DataFrame(
        {name: [_cell(value, digits[name]) for value in table[name]] for name in digits}
    )


def format_sweep(sweep: Sweep) -> str:
    columns = [[str(name), *cells] for name, cells in overview(sweep).items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    return printable("\n".join("  ".join(row) for row in zip(*padded, strict=True)))


def _cell(value: Any, digits: int) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if pd.isna(value):
        return "-"
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
