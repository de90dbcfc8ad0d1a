// The charts over time, which share one zoom and one cursor.

const zoom = () => (choices.from < choices.to && Math.max(-choices.from, choices.to) < 8e15 ? [choices.from, choices.to] : undefined);

function shownRange() {
  const { starts } = group();
  const margin = (starts.at(-1) - starts[0]) / 40;
  return zoom() ?? [starts[0] - margin, starts.at(-1) + margin];
}

// The last window that starts by the cursor's time.
const cursorRow = () => Math.max(0, group().starts.findLastIndex((start) => start <= (choices.cursor ?? Infinity)));

function windowName(start, end) {
  const [from, to] = [start, end].map((time) => instant(time).replace("T", " ").replace(/(:00)?\.000$/, ""));
  const isOfDays = [from, to].every((text) => text.endsWith(" 00:00"));
  return isOfDays ? `${from.slice(0, -6)} to ${to.slice(0, -6)}` : `${from} to ${to.replace(from.slice(0, 11), "")}`;
}

function layOutSeries() {
  for (const plot of byId("series").querySelectorAll(".plot")) Plotly.purge(plot);
  const isTimed = group().starts.length > 1;
  const cards = report.statistics.map(({ name, title }) => {
    const heading = element("h3", "", title, element("code", "", name));
    return element("div", "card", heading, ...(isTimed ? [element("p", "reading"), element("div", "plot")] : [element("dd", "reading")]));
  });
  byId("series").replaceChildren(...cards);
  byId("over-time").hidden = !cards.length;
  byId("over-time").querySelector("h2").textContent = isTimed ? "Over time" : "Statistics";
  byId("over-time").querySelector(".lead").style.visibility = isTimed ? "" : "hidden";
  byId("time-controls").hidden = !isTimed;
}

function showSeries() {
  const { starts, ends, series } = group();
  const [period, cursor] = [chosenPeriod(), cursorRow()];
  const isPart = period && (period.start > starts[0] || period.end < ends.at(-1));
  Object.assign(byId("cursor"), { min: 0, max: starts.length - 1, value: cursor });
  byId("moment").value = windowName(starts[cursor], ends[cursor]) + remarkOn(group(), cursor);
  byId("cursor").setAttribute("aria-valuetext", byId("moment").value);
  series.forEach((estimates, row) => {
    const card = byId("series").children[row];
    card.querySelector(".reading").replaceChildren(...estimateNodes(estimates[cursor]));
    if (starts.length < 2) return;
    drawSeries(card.querySelector(".plot"), group(), estimates, { period: isPart && period, range: shownRange(), cursor });
    listenTo(card.querySelector(".plot"));
  });
}

function showTurnover() {
  const periods = comparedPeriods();
  const steps = group().pairs.flatMap((earlier, row) => {
    const counts = periods[row].follows && earlier.at(-1)?.turnover;
    return counts ? [[row - 1, row, ...counts]] : [];
  });
  byId("turnover").hidden = !steps.length;
  if (!steps.length) return;
  drawTurnover(steps, periods, shownRange());
  listenTo(byId("turnover-plot"));
  const rows = steps.map(([, row, ...counts]) => [element("td", "name", periods[row].label), ...counts.map(countCell)]);
  fillTable("steps", ["Period", "New", "Returning", "Lost"], rows);
}

function listenTo(plot) {
  if (plot.dataset.listening) return;
  plot.dataset.listening = "true";
  const timeOf = (text) => Date.parse(`${text.replace(" ", "T")}${text.length > 10 ? "" : "T00:00"}Z`);
  plot.on("plotly_click", ({ points }) => moveCursor(timeOf(points[0].x)));
  plot.on("plotly_relayout", (changed) => {
    if (changed["xaxis.autorange"]) setZoom([]);
    else if ("xaxis.range[0]" in changed || "xaxis.range[1]" in changed) setZoom(plot.layout.xaxis.range.map(timeOf));
  });
}

function setZoom([from, to]) {
  choose({ from, to });
  showSeries();
  showTurnover();
}

// About the cursor, and within the group's time.
function zoomBy(factor) {
  const { starts, ends } = group();
  const [first, last] = [starts[0], starts.at(-1)];
  const [from, to] = zoom() ?? [first, last];
  const length = Math.max((to - from) * factor, 2 * (ends[0] - first));
  const start = Math.max(first, Math.min(starts[cursorRow()] - length / 2, last - length));
  setZoom(length < last - first ? [start, start + length].map(Math.round) : []);
}

// The zoom follows a cursor that leaves it.
function moveCursor(time) {
  choose({ cursor: time });
  if (time < zoom()?.[0] || time > zoom()?.[1]) zoomBy(1);
  else showSeries();
}
