// Periods against one another: any two, and the cohorts.

function showGains(id, changes, rows, longest) {
  const side = (row, key) => {
    const [, lower, upper] = group().bounds[row].find(([each]) => each === key);
    return element("td", "", lower === upper ? number(lower) : lower ? `≥ ${number(lower)}` : `≤ ${number(upper)}`);
  };
  const signed = (change) => (change > 0 ? "+" : "−") + number(Math.abs(change));
  const lines = changes.map(([key, ...change]) => [
    keyCell(group().keys[key], ...change.slice(1).map(Math.abs).sort((a, b) => a - b), longest),
    ...rows.map((row) => side(row, key)),
    element("td", "", ...estimateNodes(change, signed)),
  ]);
  fillTable(id, ["Key", "From", "To", "Change"], lines, `No key surely ${id}.`);
}

// The data has each pair once, in order of time.
function pairOf(before, after) {
  if (before < after) return group().pairs[after][before];
  const { turnover, rose, fell } = group().pairs[before][after];
  const reversed = (changes) => changes.map(([key, value, lower, upper]) => [key, -value, -upper, -lower]);
  return { turnover: turnover && [...turnover].reverse(), rose: reversed(fell), fell: reversed(rose) };
}

function showChanges() {
  const periods = comparedPeriods();
  byId("changes").hidden = !periods.length;
  if (!periods.length) return;
  const complete = periods.filter(({ partial }) => !partial);
  const usual = (complete.length > 1 ? complete : periods).slice(-2);
  const rows = ["before", "after"].map((id, side) => {
    fillSelect(id, periods.map(({ label }) => label), choices[id] ?? usual[side].label);
    return Number(byId(id).value);
  });
  const fault = rows.includes(-1) ? "This group has no sketch in one of the two." : rows[0] === rows[1] ? "Choose two different periods." : "";
  byId("change-figures").hidden = Boolean(fault);
  byId("change-note").textContent = fault;
  if (fault) return;
  const [before, after] = rows.map((row) => periods[row]);
  const { turnover, rose, fell } = pairOf(...rows);
  byId("pair").hidden = !turnover;
  byId("pair").replaceChildren(...(turnover ?? []).map((count, at) => figure(["New keys", "Returning", "Lost"][at], ...estimateNodes(count, keyCount))));
  const longest = Math.max(...[...rose, ...fell].flatMap((change) => change.slice(1).map(Math.abs)));
  showGains("rose", rose, rows, longest);
  showGains("fell", fell, rows, longest);
  const [first, second] = [before, after].map(({ start, end }) => end - start);
  byId("change-note").textContent =
    `The total went from ${number(before.total)} to ${number(after.total)}. ` +
    (first === second ? "" : `The second period is ${short(second / first)} times as long as the first. `) +
    "Keys are in the order of the least change that their bounds allow.";
  drawBothRanks(before, after);
}

// As short as a column's heading must be: the month, the date, or the time at which the period starts.
function shortName({ label, start, end, partial }) {
  const isWithinDay = end - start < 22 * 3600e3 && label.includes(":");
  const [month, time] = [/^[A-Z]\w\w/.exec(label)?.[0], instant(start)];
  return (month ?? (isWithinDay ? time.slice(11, start % 60e3 ? 19 : 16) : time.slice(5, 10))) + (partial ? "*" : "");
}

function showCohorts() {
  const [{ cohorts }, periods] = [group(), comparedPeriods()];
  byId("cohorts").hidden = !cohorts.length;
  if (!cohorts.length) return;
  const shareOf = (cells, later) => (cells[0][0] ? cells[later][0] / cells[0][0] : 0);
  const darkest = Math.max(1e-9, ...cohorts.flatMap((cells) => cells.slice(1).map((_, row) => shareOf(cells, row + 1))));
  const lines = cohorts.map((cells, first) => {
    const buttons = cells.map((count, later) => {
      const button = element("button", "", !later ? keyCount(count[0]) : cells[0][0] ? percent(shareOf(cells, later)) : "–");
      const place = later ? `were there in ${periods[first + later].label}` : "make the cohort";
      const text = `Of the keys first seen in ${periods[first].label}, ${keyCount(count[0])} (${interval(count, keyCount) || "exact"}) ${place}.`;
      if (later) button.style.setProperty("--shade", `${(60 * shareOf(cells, later)) / darkest}%`);
      return element("td", "", Object.assign(button, { tabIndex: -1, title: text }));
    });
    const blanks = Array.from({ length: first }, () => element("td"));
    return element("tr", "", element("th", "", periods[first].label), buttons[0], ...blanks, ...buttons.slice(1));
  });
  const headings = ["First seen in", "Keys", ...periods.slice(1).map(shortName)].map((text) => element("th", "", text));
  const table = byId("cohort-table");
  table.replaceChildren(element("thead", "", element("tr", "", ...headings)), element("tbody", "", ...lines));
  table.style.setProperty("--print-size", periods.length > 16 ? "5px" : "9px");
  chooseCell(table.querySelectorAll("button")[1]);
}

// The table is one stop for the tab key, and the arrows move within it.
function chooseCell(button) {
  for (const other of byId("cohort-table").querySelectorAll('[tabindex="0"]')) other.tabIndex = -1;
  button.tabIndex = 0;
  byId("cohort-cell").textContent = button.title;
}

function moveAmongCells(event) {
  const [down, right] = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] }[event.key] ?? [];
  if (down === undefined) return;
  event.preventDefault();
  const cell = event.target.parentNode;
  const inRow = [...cell.parentNode.querySelectorAll("button")];
  const below = byId("cohort-table").rows[cell.parentNode.rowIndex + down]?.cells[cell.cellIndex];
  (right ? inRow[inRow.indexOf(event.target) + right] : below?.querySelector("button"))?.focus();
}
