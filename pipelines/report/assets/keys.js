// The chosen period's keys: how the total is spread among them, and what a limit would have done to them.

const NONE = [0, 0, 0];

function sliderLevel(id, output) {
  const level = byId(id).stops[byId(id).value];
  byId(output).value = number(level);
  byId(id).setAttribute("aria-valuetext", number(level));
  return level;
}

function showThreshold() {
  const period = chosenPeriod();
  const [level, step] = [sliderLevel("threshold", "level"), byId("threshold").value];
  const keys = period.reaching[step] ?? NONE;
  byId("answer").replaceChildren(
    figure("Keys", ...estimateNodes(keys, keyCount)),
    figure("Their share of the total", ...estimateNodes(period.shares[step] ?? NONE, percent)),
  );
  drawRanks(period, level, keys[0]);
}

function keyRows(listed) {
  const longest = Math.max(...listed.map((entry) => entry[3]));
  return listed.map(([key, ...estimate], row) => [
    element("td", "rank", row + 1),
    keyCell(group().keys[key], estimate[1], estimate[2], longest),
    element("td", "", ...estimateNodes(estimate)),
  ]);
}

function showTopKeys({ top, total }) {
  const rows = keyRows(top).map((cells, row) => [...cells, element("td", "", percent(top[row][1] / total))]);
  fillTable("top", ["#", "Key", "Frequency", "Share"], rows, "The sketch holds no key.");
  byId("top").parentNode.scrollTop = 0;
}

function showHistogram(period) {
  byId("histogram-card").hidden = !period.bins.length;
  if (!period.bins.length) return;
  drawHistogram(period);
  const rows = period.bins.map(([above, upTo, ...counts]) => [element("td", "name", binName(above, upTo, period.whole, number)), ...counts.map(countCell)]);
  fillTable("bins", ["Frequency", "Keys", "That or more"], rows);
}

function showSpread(period) {
  byId("shape-note").textContent = period.cut_to
    ? `The slider and the two charts are from this period's sketch cut to ${whole(period.cut_to)} keys, as merge would store it, so their intervals are wider than those of query.`
    : "";
  fillSlider("threshold", period.levels, choices.level, period.heaviest);
  showThreshold();
  showTopKeys(period);
  showHistogram(period);
}

function showLimit() {
  const { limits, total } = chosenPeriod();
  const [level, step] = [sliderLevel("limit", "limit-level"), byId("limit").value];
  const [keys, lost] = [limits.passing[step] ?? NONE, limits.lost[step] ?? NONE];
  byId("limit-answer").replaceChildren(
    figure("Keys that ever passed it", ...estimateNodes(keys)),
    figure("They would have lost", ...estimateNodes(lost)),
    figure("Share of the total", ...estimateNodes(lost.map((end) => end / total), percent)),
  );
  const passed = limits.peaks.filter(([, , , upper]) => upper > level);
  fillTable("passed", ["#", "Key", "Peak"], keyRows(passed), "No key passed it.");
  byId("passed").parentNode.scrollTop = 0;
  byId("passed-note").textContent = passed.length < keys[2] ? `These are the ${passed.length} highest. query --across peak --stat over:T lists all that reach T.` : "";
  drawLimits(limits, level);
}

function showLimits({ limits }) {
  const { levels, floor, heaviest } = limits;
  byId("limits").querySelector(".grid").hidden = !levels.length;
  byId("limit-window").textContent = /^\d/.test(report.window) ? `window of ${report.window}` : report.window;
  byId("limit-note").textContent =
    "A key loses what it has above the limit in a window of the chosen period, as with query --across excess:L. " +
    "Where a small figure follows, the large one is what was counted and the small one its certain bounds; query gives an estimate between those. " +
    (floor ? `Limits under ${number(levels[0] ?? floor)} touch more keys than this page has; query estimates those.` : "");
  if (!levels.length) return;
  fillSlider("limit", levels, choices.limit, heaviest * (1 - Number.EPSILON)); // a key at the limit has not passed it
  showLimit();
}
