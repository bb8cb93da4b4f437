// The data that Python embeds, and what the reader has chosen. The user's text reaches the page only as text.

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function unpack(text, Type = Float32Array) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

const unpackEach = (texts) => Object.fromEntries(Object.entries(texts).map(([name, text]) => [name, unpack(text)]));

const N = data.names.length, lastFrame = data.shown.length - 1;
const points = unpack(data.points, Float64Array), givenX = unpack(data.givenX, Float64Array);
const x = points.slice(0, N), y = points.slice(N);
const edges = unpack(data.edges, Int32Array);
const fields = unpackEach(data.fields), means = unpackEach(data.means);
const readings = {
  step: unpack(data.readings.step, Int32Array),
  node: unpack(data.readings.node, Int32Array),
  value: unpack(data.readings.value),
  suspect: unpack(data.readings.suspect, Uint8Array),
};

// A frame is a step that the page holds. `ahead` picks among the routes planned after the last.
const chosen = { frame: lastFrame, place: -1, vehicle: -1, ahead: 0, limit: data.limit, below: data.below };

const indices = (count, first = 0) => Array.from({ length: count }, (_, i) => first + i);
const pick = (values, at) => Float64Array.from(at, (i) => values[i]);
const placesOf = (nodes) => ({ x: pick(x, nodes), y: pick(y, nodes) });
const labelOf = (frame) => data.labels[data.shown[frame]];
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
const amount = (value, units = data.units, digits = 6) =>
  Number.isFinite(value) ? `${+value.toPrecision(digits)} ${units}`.trim() : "none";

function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  child.textContent = text;
  return child;
}

// The least and the greatest finite value.
function extent(values) {
  let low = Infinity, high = -Infinity;
  for (const value of values)
    if (Number.isFinite(value)) {
      low = Math.min(low, value);
      high = Math.max(high, value);
    }
  return [low, high];
}

// The index of the highest value, or of the lowest if those are the bad ones; or -1.
const worstOf = (values) => values.indexOf(extent(values)[chosen.below ? 0 : 1]);

function coordinates(node) {
  if (data.axes === "none") return "";
  if (data.axes === "plane") return `x ${+x[node].toPrecision(8)}, y ${+y[node].toPrecision(8)}`;
  return `latitude ${+y[node].toFixed(5)}, longitude ${+givenX[node].toFixed(5)}`;
}

function readingsNow() {
  if (!byId("readings").checked) return [];
  const [start, end] = data.readings.starts.slice(chosen.frame, chosen.frame + 2);
  return indices(end - start, start);
}
