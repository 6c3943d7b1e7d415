"""What every plot has in common."""

import html
from dataclasses import dataclass

import plotly.graph_objects as go

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, SKY, PINK, YELLOW, GREY = PALETTE = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
    "#F0E442",
    "#7F7F7F",
)


@dataclass(frozen=True)
class Chart:
    name: str  # for its file, and its key in Python
    title: str
    caption: str  # how to read it, in a sentence or two of plain text
    figure: go.Figure


@dataclass(frozen=True)
class Answer:
    """What a report opens with."""

    text: str  # the result in plain words
    figures: dict[str, str]  # a few labels and formatted values, with units


def new_figure(x_title: str, y_title: str) -> go.Figure:
    """An empty plot in the project's style. Axis titles carry their units."""
    layout = go.Layout(
        template="simple_white",
        colorway=PALETTE,
        xaxis_title=x_title,
        yaxis={"title": y_title, "showgrid": True},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.02, "x": 0},
        margin={"l": 70, "r": 30, "t": 40, "b": 55},
        height=380,
    )
    return go.Figure(layout=layout)


def as_text(name: object) -> str:
    """A name from the user's files, for a label. Plotly would read markup and templates in it."""
    return html.escape(str(name), quote=False).replace("%{", "&#37;{")
