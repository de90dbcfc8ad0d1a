// The report's data, and the reader's choices. Those are kept in the address, so they outlast a reload.

let report;
const choices = {};
const NUMBERS = ["level", "limit", "cursor", "from", "to"];

function readChoices() {
  for (const [name, text] of new URLSearchParams(location.hash.slice(1))) {
    if (!NUMBERS.includes(name)) choices[name] = text;
    else if (Math.abs(text) < Infinity) choices[name] = Number(text);
  }
}

function choose(changed) {
  Object.assign(choices, changed);
  const given = Object.entries(choices).filter(([, choice]) => choice !== undefined);
  try {
    history.replaceState(null, "", `#${new URLSearchParams(given)}`);
  } catch {
    // A mail reader's preview may forbid it, and the choices then last until the page is closed.
  }
}

const group = () => report.groups[byId("group").value];

// Undefined if the group has no sketch in it.
const chosenPeriod = () => group().periods[byId("period").value];

// The periods that `pairs`, `bounds` and `cohorts` number.
const comparedPeriods = () => group().periods.slice(group().periods.length - group().pairs.length);
