// Numbers and elements. Text reaches the page only through `element`, which never parses it as HTML.
// An estimate is [value, lower, upper], with null for a number too large to hold.

const byId = (id) => document.getElementById(id);

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

const formatter = (options) => new Intl.NumberFormat("en-US", options).format;
const whole = formatter({ maximumFractionDigits: 0 });
const short = formatter({ maximumSignificantDigits: 3 });
const compact = formatter({ notation: "compact", maximumSignificantDigits: 3 });
const percent = formatter({ style: "percent", maximumSignificantDigits: 3 });

function number(value) {
  if (value === null) return "overflow";
  const size = Math.abs(value);
  if (size >= 1e15 || (size > 0 && size < 1e-4)) return value.toExponential(2);
  return size >= 100 ? whole(value) : short(value);
}

const keyCount = (count) => number(count && Math.round(count));

function interval([, lower, upper], format = number) {
  if (lower === upper) return "";
  if (upper === null) return `${format(lower)} or more`;
  return format(lower) === format(upper) ? "within rounding" : `${format(lower)} to ${format(upper)}`;
}

function estimateNodes(estimate, format = number) {
  return [format(estimate[0]), element("small", "", interval(estimate, format))];
}

const countCell = (count) => element("td", "", ...estimateNodes(count, keyCount));

function figure(label, ...nodes) {
  return element("div", "", element("dt", "", label), element("dd", "", ...nodes));
}

function keyCell(key, lower, upper, longest) {
  const parts = [lower, upper - lower].map((length) => {
    const part = element("i");
    part.style.width = `${(100 * length) / longest}%`;
    return part;
  });
  return element("td", "name", element("bdi", "key", key), element("div", "bar", ...parts));
}

function fillTable(id, headings, rows, whenEmpty) {
  const head = element("tr", "", ...headings.map((text, at) => element("th", rows[0]?.[at].className === "name" ? "name" : "", text)));
  const lines = rows.length ? rows : [[element("td", "empty", whenEmpty)]];
  const body = element("tbody", "", ...lines.map((cells) => element("tr", "", ...cells)));
  byId(id).replaceChildren(element("thead", "", rows.length ? head : ""), body);
}

// A choice that is not among the labels stays chosen, with the value -1.
function fillSelect(id, labels, chosen) {
  const options = labels.map((label, index) => new Option(label, index));
  if (!labels.includes(chosen)) options.push(new Option(`${chosen} (no sketch)`, -1));
  options.forEach((option, index) => (option.dataset.label = labels[index] ?? chosen));
  byId(id).replaceChildren(...options);
  byId(id).value = labels.indexOf(chosen);
}

// A slider over `levels`, which also stops at a chosen one that is above them all.
function fillSlider(id, levels, chosen, heaviest) {
  const stops = chosen > levels.at(-1) && chosen > heaviest ? [...levels, chosen] : levels;
  const step = chosen === undefined ? stops.length >> 1 : Math.max(0, stops.findLastIndex((stop) => stop <= chosen));
  Object.assign(byId(id), { max: stops.length - 1, value: step, stops });
}
