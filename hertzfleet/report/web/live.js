"use strict";

const POLL_MS = 500;
const byId = (id) => document.getElementById(id);

// Strings become text nodes, so nothing from a run is ever read as markup.
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

function showTable(name, { title, head, rows }) {
  const section = byId(name);
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  section.hidden = !title && !rows.length;
  section.querySelector("p").textContent = title;
  section.querySelector(".scrolls").hidden = !rows.length;
  section.querySelector("thead").replaceChildren(row("th", head));
  section.querySelector("tbody").replaceChildren(...rows.map((cells) => row("td", cells)));
}

async function showPlots(figures) {
  const plots = [...document.querySelectorAll(".plot")];
  const changed = plots.filter((plot) => plot.parentElement.hidden === plot.id in figures);
  for (const plot of changed) plot.parentElement.toggleAttribute("hidden");
  for (const [name, figure] of Object.entries(figures)) {
    await draw(name, figure);
    if (changed.length) await Plotly.Plots.resize(byId(name));
  }
}

async function show(state) {
  const card = ([label, value]) => element("div", element("dt", label), element("dd", value));
  byId("subtitle").textContent = state.description;
  byId("status").textContent = state.text;
  byId("report").hidden = !state.has_report;
  Object.assign(byId("progress"), { max: state.steps, value: state.steps_done });
  byId("warnings").replaceChildren(...state.warnings.map((text) => element("li", text)));
  byId("figures").replaceChildren(...Object.entries(state.figures).map(card));
  showTable("actors", state.actors);
  showTable("events", state.events);
  await showPlots(state.plots);
  document.body.dataset.status = state.status;
}

async function poll(shown) {
  const text = await fetch("state.json").then((answer) => answer.text()).catch(() => null);
  if (text === null) {
    byId("warnings").replaceChildren(element("li", "hertzfleet watch has stopped answering."));
  } else if (text !== shown) {
    await show(JSON.parse(text));
  }
  setTimeout(poll, POLL_MS, text);
}

poll();
