// The charts. Plotly reads its labels as markup, so no key or group name is ever given to it.

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

function pale(name) {
  const [red, green, blue] = colour(name).match(/\w\w/g).map((pair) => parseInt(pair, 16));
  return `rgba(${red}, ${green}, ${blue}, 0.2)`;
}

function draw(node, traces, { xaxis, yaxis, ...layout }) {
  const touch = matchMedia("(pointer: coarse)").matches;
  const axis = { gridcolor: colour("rule"), linecolor: colour("rule"), zeroline: false, automargin: true, separatethousands: true };
  Plotly.react(
    node,
    traces,
    {
      margin: { l: 44, r: 10, t: 8, b: 28 },
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: { family: getComputedStyle(document.body).fontFamily, size: 11, color: colour("faint") },
      hoverlabel: { bgcolor: colour("card"), bordercolor: colour("rule"), font: { color: colour("ink") } },
      legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
      showlegend: false,
      dragmode: touch ? false : "zoom", // a finger on a chart must still scroll the page
      width: node.clientWidth,
      height: node.clientHeight,
      xaxis: { ...axis, ...xaxis },
      yaxis: { ...axis, ...yaxis },
      ...layout,
    },
    { displayModeBar: false, showTips: false, doubleClick: "autosize" },
  );
  for (const layer of node.querySelectorAll(".main-svg")) layer.setAttribute("viewBox", `0 0 ${node.clientWidth} ${node.clientHeight}`);
}

function band(x, y, tint) {
  return { x, y, mode: "none", fill: "toself", fillcolor: pale(tint), hoverinfo: "skip", showlegend: false };
}

// Plotly would show a bare number of milliseconds in the reader's own time zone.
const instant = (time) => new Date(time).toISOString().slice(0, -1);

// Only as many labels as fit level: turned on their side, they would take half of a phone's chart.
function timeAxis(node, range) {
  return { type: "date", showgrid: false, showline: true, tickangle: 0, nticks: node.clientWidth < 420 ? 4 : 8, range: range.map(instant), autorange: false };
}

function mark(x, y) {
  const marker = { size: 10, color: colour("second"), line: { color: colour("card"), width: 2 } };
  return { x: [x], y: [y], mode: "markers", marker, hoverinfo: "skip" };
}

// The rows of each stretch of windows with none missing, so that a gap is drawn as a gap.
// A partial window stands alone, since a line to it would show a collapse.
function stretches({ starts, ends, partial }) {
  const found = [];
  const isJoined = (row) => row && starts[row] <= ends[row - 1] && !partial.includes(row) && !partial.includes(row - 1);
  starts.forEach((_, row) => (isJoined(row) ? found.at(-1).push(row) : found.push([row])));
  return found;
}

const remarkOn = (group, row) => (group.partial.includes(row) ? " (partial)" : group.open.includes(row) ? " (still open)" : "");

function drawSeries(node, group, estimates, { period, range, cursor }) {
  const runs = stretches(group);
  const times = group.starts.map(instant);
  const along = (pick) => runs.flatMap((rows) => [...rows.map(pick), null]);
  const around = (out, back) => runs.flatMap((rows) => [...rows.map(out), ...[...rows].reverse().map(back), null]);
  const time = (row) => times[row];
  const lower = (row) => estimates[row][1];
  const upper = (row) => estimates[row][2] ?? estimates[row][0];
  const value = (row) => estimates[row][0];
  const points = (rows, marker) => ({
    x: rows.map(time),
    y: rows.map(value),
    mode: "markers",
    marker: { size: 5, color: colour("accent"), ...marker },
    hoverinfo: "skip",
  });
  const alone = runs.filter((rows) => rows.length === 1).flat();
  const errors = errorBars(alone.map((row) => estimates[row]), pale("accent"));
  const line = {
    x: along(time),
    y: along(value),
    text: along((row) => `<b>${number(value(row))}</b> ${interval(estimates[row]) || "exact"}${remarkOn(group, row)}`),
    mode: times.length > 60 ? "lines" : "lines+markers",
    line: { color: colour("accent"), width: times.length > 300 ? 1.1 : 1.8 },
    marker: { size: 5 },
    hovertemplate: "%{text}<extra></extra>",
  };
  const hollow = { size: 7, color: colour("card"), line: { color: colour("accent"), width: 1.5 } };
  const shade = { type: "rect", yref: "paper", y0: 0, y1: 1, fillcolor: pale("second"), line: { width: 0 } };
  return draw(
    node,
    [
      band(around(time, time), around(upper, lower), "accent"),
      line,
      { ...points(alone), error_y: errors },
      mark(time(cursor), value(cursor)),
      points([...group.open, ...group.partial], hollow),
    ],
    {
      hovermode: "x",
      xaxis: timeAxis(node, range),
      yaxis: { ...scaleFor(estimates), nticks: 5, fixedrange: true },
      shapes: period ? [{ ...shade, layer: "below", x0: instant(period.start), x1: instant(period.end) }] : [],
    },
  );
}

// From zero, unless that would flatten the line: because it hardly moves, or because a few windows dwarf the rest.
function scaleFor(estimates) {
  const values = estimates.map(([value]) => value).filter((value) => value !== null).sort((a, b) => a - b);
  const [least, median, most] = [values[0], values[values.length >> 1], values.at(-1)];
  if (least > 0 && most > 100 * median) return { ...logAxis("log scale"), dtick: null };
  return { rangemode: least > 0.7 * most && least < most ? "normal" : "tozero" };
}

function logAxis(text) {
  return { type: "log", title: { text, standoff: 6, font: { size: 11 } }, dtick: 1 };
}

function rankTraces({ curve, levels, reaching }, tint, name) {
  // No count lies between two whole numbers, so there the band makes a step, as the curve does.
  const isWhole = curve.frequencies.every(Number.isInteger);
  const stops = levels.flatMap((level, row) => {
    const isStep = isWhole && levels[row - 1] === level - 1;
    return (isStep ? [level - 1, level] : [level]).map((height) => ({ height, rank: reaching[row] }));
  });
  const edge = (side) => stops.map(({ rank }) => Math.max(1, rank[side] ?? rank[0]));
  const heights = stops.map(({ height }) => height);
  return [
    band([...edge(1), ...edge(2).reverse()], [...heights, ...[...heights].reverse()], tint),
    {
      x: curve.ranks,
      y: curve.frequencies,
      text: curve.ranks.map((rank, row) => `rank ${number(rank)}: <b>${number(curve.frequencies[row])}</b>`),
      name,
      mode: curve.ranks.length > 20 ? "lines" : "lines+markers",
      line: { color: colour(tint), width: 2 },
      hovertemplate: "%{text}<extra></extra>",
    },
  ];
}

function drawRanks(period, level, keys) {
  const axes = { xaxis: logAxis("rank"), yaxis: logAxis("frequency") };
  return draw(byId("rank-curve"), [...rankTraces(period, "accent"), mark(keys ? Math.max(1, keys) : null, level)], axes);
}

function drawBothRanks(before, after) {
  const traces = [...rankTraces(before, "second", before.label), ...rankTraces(after, "accent", after.label)];
  return draw(byId("both-curves"), traces, { showlegend: true, xaxis: logAxis("rank"), yaxis: logAxis("frequency") });
}

function errorBars(estimates, color) {
  const array = estimates.map(([value, , upper]) => (upper ?? value) - value);
  return { array, arrayminus: estimates.map(([value, lower]) => value - lower), color, width: 0, thickness: 1.5 };
}

const counted = (estimate) => `<b>${keyCount(estimate[0])}</b> ${interval(estimate, keyCount) || "exact"}`;

function drawTurnover(steps, periods, range) {
  const node = byId("turnover-plot");
  const isNarrow = node.clientWidth < 420;
  const isPartial = ([before, after]) => periods[before].partial || periods[after].partial;
  // A null breaks the line at a partial period, and where a step does not start from where the last one ended.
  const isApart = (last, step) => step[0] !== last[1] || isPartial(last) || isPartial(step);
  const along = (pick) => steps.flatMap((step, row) => (row && isApart(steps[row - 1], step) ? [null, pick(step)] : [pick(step)]));
  const lines = [["new", "rose", "triangle-up"], ["returning", "accent", "circle"], ["lost", "fell", "triangle-down"]];
  const traces = lines.map(([name, tint, symbol], at) => ({
    name,
    x: along(([, after]) => instant(periods[after].start)),
    y: along((step) => step[2 + at][0]),
    text: along((step) => counted(step[2 + at])),
    error_y: errorBars(along((step) => step[2 + at]).map((estimate) => estimate ?? [0, 0, 0]), colour(tint)),
    mode: "lines+markers",
    line: { color: colour(tint), width: 1.8 },
    marker: { size: isNarrow ? 5 : 7, symbol, color: colour(tint) },
    legendgroup: name,
    cliponaxis: false,
    hovertemplate: `${name} %{text}<extra></extra>`,
  }));
  const partial = steps.filter(isPartial);
  const hollow = lines.map(([name, tint, symbol], at) => ({
    x: partial.map(([, after]) => instant(periods[after].start)),
    y: partial.map((step) => step[2 + at][0]),
    mode: "markers",
    marker: { size: 8, symbol, color: colour("card"), line: { color: colour(tint), width: 1.5 } },
    legendgroup: name,
    showlegend: false,
    cliponaxis: false,
    hoverinfo: "skip",
  }));
  const lone = steps.length === 1 && periods[steps[0][1]];
  return draw(node, [...traces, ...hollow], {
    showlegend: true,
    hovermode: "x unified",
    xaxis: { ...timeAxis(node, range), ...(lone && { tickvals: [instant(lone.start)], ticktext: [lone.label] }) },
    yaxis: { rangemode: "tozero", nticks: 6, fixedrange: true },
  });
}

const binEnd = (value) => (value >= 1e4 && value < 1e15 ? compact(value) : number(value));

function binName(above, upTo, isWhole, format = binEnd) {
  if (isWhole && above + 1 === upTo) return format(upTo);
  if (!above) return `up to ${format(upTo)}`;
  return `${isWhole ? format(above + 1) : `over ${format(above)}`} to ${format(upTo)}`;
}

// Each bar has its name if all of those fit. Otherwise the axis marks where some of the bars end.
function binTicks(bins, names, width) {
  const rows = [...bins.keys()];
  if (bins.length * 6.2 * Math.max(...names.map((name) => name.length)) < width) return { tickvals: rows, ticktext: names };
  const marked = rows.filter((row) => row % Math.ceil((bins.length * 56) / width) === 0);
  return { tickvals: marked.map((row) => row + 0.5), ticktext: marked.map((row) => binEnd(bins[row][1])), ticks: "outside" };
}

// On a log axis, since the lightest keys are most often thousands of times as many as the heaviest.
function drawHistogram({ bins, whole: isWhole }) {
  const node = byId("histogram");
  const counts = bins.map(([, , count]) => count);
  const names = bins.map(([above, upTo]) => binName(above, upTo, isWhole));
  const most = Math.max(10, ...counts.map(([value, , upper]) => upper ?? value));
  const bars = {
    type: "bar",
    x: [...bins.keys()],
    y: counts.map(([value]) => value),
    error_y: errorBars(counts, colour("ink")),
    marker: { color: colour("accent") },
    hovertext: bins.map(([, , count, orMore], row) => `frequency ${names[row]}: ${counted(count)}<br>that or more: ${counted(orMore)}`),
    hovertemplate: "%{hovertext}<extra></extra>",
  };
  return draw(node, [bars], {
    hovermode: "closest",
    bargap: 0.12,
    dragmode: false,
    xaxis: { ...logAxis("frequency"), type: "linear", showgrid: false, tickangle: 0, ...binTicks(bins, names, node.clientWidth - 70) },
    yaxis: { ...logAxis("keys, log scale"), range: [Math.log10(0.5), Math.log10(most * 1.3)] },
  });
}

function drawLimits({ levels, passing }, level) {
  const keys = passing.map(([count]) => count || null);
  const line = { x: levels, y: keys, mode: "lines+markers", marker: { size: 4 }, line: { color: colour("accent"), width: 2 }, hoverinfo: "skip" };
  const axis = (text) => ({ ...logAxis(text), fixedrange: true });
  return draw(byId("limit-curve"), [line, mark(level, keys[levels.indexOf(level)])], { xaxis: axis("limit"), yaxis: axis("keys") });
}
