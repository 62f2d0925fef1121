// Asks the daemon for its state, and shows it. Text is only ever set as text.

import { clock, draw, rounded } from "./chart.js";

const POLL_MS = 500, GIVE_UP_MS = 2500, ROWS_KEPT = 7200;
const HEALTH = [
  ["Normal", ""], ["Failure", "alarm"], ["Function check", "warning"],
  ["Out of specification", "warning"], ["Maintenance required", "notice"],
];
const QUALITY = { good: "", uncertain: "warning", bad: "alarm" };
const byId = (id) => document.getElementById(id);

let state = null, rows = [], next = 0, figures = [], layout = "", seconds = 600;

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function fillTile(id, headline, detail, tone = "") {
  const tile = byId(id);
  tile.className = `tile ${tone}`;
  tile.querySelector("b").textContent = headline;
  tile.querySelector("p").textContent = tile.title = detail;
}

/** Each line is its tone, and then its cells. An unchanged table is left alone, so that it can be selected. */
function fillTable(id, lines) {
  const table = byId(id), content = JSON.stringify(lines);
  if (table.content === content) return;
  table.content = content;
  table.replaceChildren(...lines.map(([tone, ...cells]) => {
    const row = element("tr", "", tone);
    row.append(...cells.map((cell) => element("td", cell)));
    return row;
  }));
}

function arrangeCharts() {
  if (layout === JSON.stringify(state.charts)) return;
  layout = JSON.stringify(state.charts);
  figures = state.charts.map((chart, number) => {
    const figure = element("figure", "", chart.limits.length || number === 0 ? "lead" : "");
    const caption = element("figcaption"), canvas = element("canvas");
    caption.append(element("h2", chart.name), element("b"), element("small"));
    canvas.role = "img";
    canvas.ariaLabel = `Trend of ${chart.name}`;
    figure.dataset.output = chart.name;
    figure.append(caption, canvas);
    return figure;
  });
  byId("charts").replaceChildren(...figures);
}

function showCharts(visible) {
  const outputs = new Map(state.outputs.map(([name, ...rest]) => [name, rest]));
  const end = state.time, start = Math.min(end - 10, seconds < Infinity ? end - seconds : visible[0]?.[0] ?? end);
  state.charts.forEach((chart, number) => {
    const figure = figures[number], [value, sigma, quality] = outputs.get(chart.name) ?? [null, null, "bad"];
    const [reading, detail] = ["b", "small"].map((tag) => figure.querySelector(tag));
    reading.className = QUALITY[quality];
    reading.textContent = value === null ? "no value" : rounded(value, sigma / 3) + (quality === "good" ? "" : " uncertain");
    detail.textContent = value === null ? "" : `± ${rounded(2 * sigma, sigma / 3)} ${chart.unit}`;
    draw(figure.querySelector("canvas"), chart, visible, start, end);
    outputs.delete(chart.name);
  });
  byId("further").parentElement.hidden = !outputs.size;
  fillTable("further", [...outputs].map(([name, [v, sigma, q]]) => [QUALITY[q], name, q, rounded(v, sigma / 3)]));
}

function sensorLine([name, flagged, bias, unit, status]) {
  if (status === "OUT_OF_SERVICE") return ["warning", name, "out of service", ""];
  const amount = bias === null ? "" : `${bias > 0 ? "+" : ""}${Number(bias.toPrecision(2))} ${unit}`;
  if (flagged) return ["alarm", name, "gross error", amount];
  return status === "GOOD" ? ["", name, "agrees", amount] : ["warning", name, "no reading", ""];
}

function sourceLine([name, connected, endpoint, standby, complaint]) {
  if (!connected) return ["alarm", name, `lost: ${complaint ?? "it does not answer"}`];
  return [standby ? "notice" : "", name, `${standby ? "on standby" : "connected"}, ${endpoint}`];
}

function show() {
  const [health, tone] = HEALTH[state.health];
  document.title = `${state.divert ? "Divert" : health} – ${state.site}`;
  byId("site").textContent = state.site;
  byId("about").textContent = [
    state.time && clock(state.time), `every ${state.period} s`, state.profile && `profile ${state.profile}`,
    `configuration ${state.configuration.slice(0, 8)}`,
  ].filter(Boolean).join(" · ");
  fillTile("health", health, state.reason, tone);
  const toneOf = (severity) => (severity >= 600 ? "alarm" : severity >= 400 ? "warning" : "");
  fillTable("events", state.events.map(([time, severity, text]) => [toneOf(severity), clock(time), text]));
  if (!state.time) return;

  const visible = rows.filter((row) => row[0] >= state.time - seconds && row[0] <= state.time + 1);
  const upset = state.upsets.length ? `upset: ${state.upsets.join(", ")}` : "";
  byId("divert").hidden = state.divert === null && !upset;
  const advice = state.divert === null ? "Upset" : state.divert ? "Divert" : "No diversion";
  fillTile("divert", advice, upset, state.divert ? "alarm" : upset && "warning");
  const overruns = `${state.overruns} overruns in ${state.cycles} cycles · step ${state.solveMs.toFixed(1)} ms`;
  const fallback = state.fellBack && state.estimator !== "none" ? " (fallback)" : "";
  const doubtful = state.fellBack || state.estimator === "none";
  fillTile("estimator", state.estimator.toUpperCase() + fallback, overruns, doubtful ? "warning" : "");
  const least = visible.reduce((lowest, row) => Math.min(lowest, row[1]), state.marginMs);
  const milliseconds = (value) => `${value.toFixed(Math.abs(value) < 100 ? 1 : 0)} ms`;
  const lateness = state.marginMs < 0 ? "alarm" : least < 0 ? "warning" : "";
  fillTile("margin", milliseconds(state.marginMs), `least in this window: ${milliseconds(least)}`, lateness);
  fillTable("sources", state.sources.map(sourceLine));
  fillTable("sensors", state.sensors.map(sensorLine));
  arrangeCharts();
  showCharts(visible);
}

async function poll() {
  try {
    const address = `state?generation=${state?.generation ?? ""}&from=${Math.max(next - 1, 0)}`;
    const fresh = await (await fetch(address, { signal: AbortSignal.timeout(GIVE_UP_MS) })).json();
    // The newest row comes again, as a fast site may have added to it.
    const kept = fresh.generation === state?.generation ? rows.length - Math.max(next - fresh.first, 0) : 0;
    rows = [...rows.slice(0, kept), ...fresh.rows].slice(-ROWS_KEPT);
    [state, next] = [fresh, fresh.first + fresh.rows.length];
    byId("offline").hidden = true;
    if (!state.more) show();
  } catch (error) {
    const since = state?.time ? ` Everything below is from ${clock(state.time)}.` : "";
    Object.assign(byId("offline"), { hidden: false, textContent: `No contact with the soft sensor.${since}` });
    document.title = `No contact – ${state?.site ?? "Soft sensor"}`;
    if (state) state.more = false;
    console.info(error);
  }
  setTimeout(poll, state?.more ? 0 : POLL_MS);
}

function chooseWindow(chosen) {
  seconds = Number(chosen.dataset.seconds);
  for (const button of byId("windows").children) button.ariaPressed = String(button === chosen);
  if (state) show();
}

for (const button of byId("windows").children) button.onclick = () => chooseWindow(button);
chooseWindow(byId("windows").children[1]);
poll();
