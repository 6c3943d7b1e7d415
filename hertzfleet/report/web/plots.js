"use strict";

function draw(name, figure) {
  const config = {
    responsive: true,
    displaylogo: false,
    showSendToCloud: false,
    modeBarButtonsToRemove: ["select2d", "lasso2d", "autoScale2d"],
    toImageButtonOptions: { format: "svg", filename: name },
  };
  return Plotly.react(document.getElementById(name), { ...figure, config });
}
