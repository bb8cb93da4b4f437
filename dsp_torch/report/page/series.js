// The chosen place: its values now, and its series with the interval, the readings, the truth and the limit.

const Z_90 = 1.645;
const INSET = { left: 56, right: 10, top: 8, bottom: 22 };
let drawnSeries = ""; // What the chart was last drawn for.

const chartWidth = () => byId("series").getBoundingClientRect().width - INSET.left - INSET.right;
const stepAcross = (step) => INSET.left + chartWidth() * (data.steps > 1 ? step / (data.steps - 1) : 0.5);

function frameUnder({ clientX }) {
  const step = ((clientX - byId("series").getBoundingClientRect().left - INSET.left) / chartWidth()) * (data.steps - 1);
  const gaps = data.shown.map((each) => Math.abs(each - step));
  return gaps.indexOf(extent(gaps)[0]);
}

function seriesAt(node) {
  const of = (values) => (values ? data.shown.map((_, frame) => values[frame * N + node]) : []);
  const estimate = of(fields.estimate), rows = [];
  const bound = (sign) => of(fields.std).map((std, frame) => estimate[frame] + sign * Z_90 * std);
  readings.node.forEach((each, i) => each === node && rows.push(i));
  return { estimate, truth: of(fields.truth), lower: bound(-1), upper: bound(1), rows };
}

// The stretches of frames at which there are values.
function stretches(values) {
  const found = [[]];
  values.forEach((value, frame) => (Number.isFinite(value) ? found.at(-1).push(frame) : found.push([])));
  return found.filter((frames) => frames.length);
}

function drawSeries(node) {
  const chart = byId("series"), { estimate, truth, lower, upper, rows } = seriesAt(node);
  const [trusted, distrusted] = [0, 1].map((flag) => rows.filter((i) => readings.suspect[i] === flag));
  // A distrusted reading may be a fill value, so it is pinned to the edge and does not set the scale.
  let [low, high] = extent([estimate, truth, lower, upper, [...pick(readings.value, trusted)], chosen.limit].flat());
  chart.replaceChildren();
  if (low > high) [low, high] = [0, 1];
  if (low === high) [low, high] = [low - 1, high + 1];
  const floor = chart.getBoundingClientRect().height - INSET.bottom;
  const [first, last] = [0, data.steps - 1].map(stepAcross), end = INSET.left + chartWidth();
  const across = (step) => first + ((last - first) * step) / (data.steps - 1 || 1);
  const up = (value) => floor - (floor - INSET.top) * Math.min(1, Math.max(0, (value - low) / (high - low)));
  const point = (step, value) => `${across(step).toFixed(1)},${up(value).toFixed(1)}`;
  // A single step has no width, so it is drawn across the chart.
  const along = (values, frames, ends = [INSET.left, end]) => data.steps > 1
    ? frames.map((frame) => point(data.shown[frame], values[frame])).join("L")
    : ends.map((x) => `${x},${up(values[0]).toFixed(1)}`).join("L");
  const put = (tag, attributes, text) => {
    const element = add(chart, tag, text);
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  };
  const path = (name, parts) => put("path", { class: name, d: parts.join("") });
  const level = (value) => [`M${INSET.left},${up(value)}H${end}`];

  for (const tick of new Bokeh.BasicTicker({ desired_num_ticks: 4 }).get_ticks_no_defaults(low, high, NaN, 4).major) {
    if (tick < low || tick > high) continue;
    path("grid", level(tick));
    put("text", { x: INSET.left - 6, y: up(tick) + 4, "text-anchor": "end" }, amount(tick, ""));
  }
  put("text", { x: INSET.left, y: floor + 17 }, labelOf(0));
  if (lastFrame) put("text", { x: end, y: floor + 17, "text-anchor": "end" }, labelOf(lastFrame));
  path("interval", stretches(lower).map((run) => `M${along(lower, run)}L${along(upper, [...run].reverse(), [end, INSET.left])}Z`));
  for (const [name, values] of Object.entries({ truth, estimate }))
    path(name, stretches(values).map((run) => `M${along(values, run)}h0`));
  for (const [name, some] of Object.entries({ read: trusted, distrusted }))
    path(name, some.map((i) => `M${point(readings.step[i], readings.value[i])}h0`));
  if (chosen.limit !== null) path("limit", level(chosen.limit));
  path("now", [`M0,${INSET.top}V${floor}`]);
  byId("key").textContent = [
    `Blue: the estimate${fields.std ? " and its 90% interval" : ""}.`,
    fields.truth && "Orange: the truth.",
    trusted.length && `Black: ${counted(trusted.length, "reading")}.`,
    distrusted.length && `Red: ${distrusted.length} distrusted.`,
    chosen.limit !== null && "Dashed: the limit.",
  ].filter(Boolean).join(" ");
}

function showPlace() {
  const node = chosen.place;
  byId("series").style.display = node < 0 ? "none" : "";
  if (node < 0) return;
  const wanted = String([node, chosen.limit, chartWidth()]);
  if (wanted !== drawnSeries) drawSeries(node);
  drawnSeries = wanted;
  byId("series").lastChild.setAttribute("transform", `translate(${stepAcross(data.shown[chosen.frame])})`);
  const values = layers.filter(({ key }) => key !== "error").map((layer) => describe(layer, node, 4));
  byId("facts").textContent = [coordinates(node), ...values, ...readingsAt(node)].filter(Boolean).join(" · ");
}
