// Reads the report's data, and keeps each section in step with the reader's choices.

const SETTINGS = { key: "Key", value: "value", by: "groups by", where: "where", let: "with" };

async function readReport() {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function showQuestions() {
  const lines = report.questions.map((settings) => {
    const parts = settings.map(([name, text]) => [`${SETTINGS[name]} `, element("code", "", element("bdi", "", text))]);
    if (!settings.some(([name]) => name === "key")) parts.unshift(["The key is the whole record"]);
    if (!settings.some(([name]) => name === "value")) parts.splice(1, 0, ["each event counts 1"]);
    return element("p", "", ...parts.flatMap((part) => [" · ", ...part]).slice(1));
  });
  byId("questions").replaceChildren(...(lines.length ? lines : ["These sketches do not name their key, value or group field."]));
}

// Not by period: a rejected record may have no time, and is stored with a window near it.
function leftOutTiles({ sketched, rejected, late }) {
  const ofAll = (count) => [number(count), element("small", "", `${percent(count / (sketched + rejected + late))} of all records read`)];
  return [figure("Rejected, whole report", ...ofAll(rejected)), figure("Late, whole report", ...ofAll(late))];
}

function showPeriod() {
  const period = chosenPeriod();
  const missing = period ? [] : [`This group has no sketch in ${choices.period}. Choose another period.`];
  byId("notes").replaceChildren(...[...report.notes, ...group().notes, ...missing].map((note) => element("li", "", note)));
  byId("tiles").hidden = byId("shape").hidden = !period;
  byId("limits").hidden = !period || !report.window;
  showSeries();
  if (!period) return;
  byId("tiles").replaceChildren(
    figure("Events", number(period.events)),
    figure("Total", number(period.total)),
    figure("Distinct keys", ...estimateNodes(period.distinct, keyCount)),
    ...(report.tally ? leftOutTiles(report.tally) : []),
  );
  showSpread(period);
  if (report.window) showLimits(period);
}

function showGroup() {
  const { periods, cut_to: sizes } = group();
  fillSelect("period", periods.map(({ label }) => label), choices.period ?? periods[0].label);
  byId("period-choice").hidden = byId("period").length < 2;
  for (const note of document.querySelectorAll("[data-cut]")) {
    const size = sizes?.[note.dataset.cut];
    note.textContent = size ? `These periods are large. Each was cut to ${whole(size)} keys for this, so the intervals can be wider than those of compare.` : "";
  }
  layOutSeries();
  showPeriod();
  showTurnover();
  showCohorts();
  showChanges();
}

function listen() {
  for (const [id, show] of Object.entries({ group: showGroup, period: showPeriod, before: showChanges, after: showChanges })) {
    byId(id).onchange = () => {
      const { label } = byId(id).selectedOptions[0].dataset;
      choose({ [id]: id === "period" && label.startsWith("All") ? undefined : label });
      show();
    };
  }
  for (const [id, name, show] of [["threshold", "level", showThreshold], ["limit", "limit", showLimit]]) {
    byId(id).oninput = () => {
      choose({ [name]: byId(id).stops[byId(id).value] });
      show();
    };
  }
  byId("cursor").oninput = () => moveCursor(group().starts[byId("cursor").value]);
  byId("zoom-in").onclick = () => zoomBy(1 / 2);
  byId("zoom-out").onclick = () => zoomBy(2);
  byId("zoom-reset").onclick = () => setZoom([]);
  byId("cohort-table").onkeydown = moveAmongCells;
  for (const event of ["click", "focusin"]) {
    byId("cohort-table").addEventListener(event, ({ target }) => target.matches("button") && chooseCell(target));
  }
  matchMedia("(prefers-color-scheme: dark)").onchange = () => matchMedia("screen").matches && showGroup();
  let width = innerWidth; // a phone changes the height whenever it scrolls
  onresize = () => {
    if (innerWidth === width || !matchMedia("screen").matches) return;
    width = innerWidth;
    showGroup();
  };
}

async function start() {
  report = await readReport();
  readChoices();
  byId("summary").textContent = report.summary;
  showQuestions();
  const names = report.groups.map(({ name }) => (name === "" ? "(empty)" : (name ?? "(no group)")));
  fillSelect("group", names, names.includes(choices.group) ? choices.group : names[0]);
  byId("group-choice").hidden = report.groups.every(({ name }) => name === null);
  document.querySelector("main").hidden = false;
  showGroup();
  listen();
  document.body.dataset.ready = "true";
}

start().catch((error) => {
  byId("summary").textContent = `This browser could not show the report: ${error.message}`;
  throw error;
});
