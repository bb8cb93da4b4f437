// Draws the data that page.py embeds. The user's text reaches the page only through textContent.
"use strict";

const MOST_STREETS_IN_VIEW = 15000; // Each is a stroke of its own; beyond that the junctions stand in.
const MOST_READINGS_IN_TIP = 8;
const SENSOR_COLOURS = ["#e6198c", "#1f5fe0", "#ff7f0e", "#111111", "#9440ed", "#00a5c4", "#8c564b"];

const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);

function unpack(text, Type) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = characters.charCodeAt(i);
  return new Type(bytes.buffer);
}

function extent(values) {
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

const N = data.names.length;
const points = unpack(data.points, Float64Array);
const x = points.slice(0, N), y = points.slice(N);
const edges = unpack(data.edges, Int32Array);
const readings = data.readings && {
  step: unpack(data.readings.step, Int32Array),
  node: unpack(data.readings.node, Int32Array),
  value: unpack(data.readings.value, Float32Array),
  suspect: unpack(data.readings.suspect, Uint8Array),
};
const routeNodes = data.routes && unpack(data.routes.nodes, Int32Array);

const [left, right] = extent(x), [bottom, top_] = extent(y);
// A degree of longitude is shorter than one of latitude.
const squeeze = data.axes === "degrees" ? Math.max(0.05, Math.cos(((bottom + top_) / 360) * Math.PI)) : 1;
const width = (right - left) * squeeze, height = top_ - bottom;
const spacing = Math.max(Math.sqrt((width * height) / N), Math.max(width, height) / N) || 1;
const xRange = new Bokeh.Range1d({ start: left - spacing, end: right + spacing });
const yRange = new Bokeh.Range1d({ start: bottom - spacing, end: top_ + spacing });

const source = (...columns) =>
  new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((name) => [name, []])) });
const field = (name) => ({ field: name });
const pick = (values, indices) => Float64Array.from(indices, (i) => values[i]);
const placesOf = (nodes) => ({ x: pick(x, nodes), y: pick(y, nodes) });
const marks = {
  readings: source("x", "y", "value"),
  suspects: source("x", "y"),
  routes: source("xs", "ys", "colour"),
  stops: source("x", "y", "colour", "marker"),
};

let frame = data.shown.length - 1;
let halves = { node: [], x0: [], y0: [], x1: [], y1: [] }; // Of the streets in view: one for each end.
let pointer = null;
const maps = data.layers.map(makeMap);

function makeMap(layer, index) {
  const section = document.querySelector("main").appendChild(document.createElement("section"));
  section.appendChild(document.createElement("h2")).textContent =
    layer.name + (data.units ? ` (${data.units})` : "");
  const element = section.appendChild(document.createElement("div"));
  element.className = "map";

  const zoom = new Bokeh.WheelZoomTool({ zoom_on_axis: false });
  const plot = Bokeh.Plotting.figure({
    x_range: xRange, y_range: yRange, sizing_mode: "stretch_both", output_backend: "webgl",
    tools: [new Bokeh.PanTool(), zoom], toolbar_location: null, lod_threshold: null,
    // Fixed borders give both maps the same frame, so that one pair of ranges suits both.
    min_border_left: 70, min_border_right: 24,
  });
  plot.toolbar.active_scroll = zoom;
  for (const grid of plot.center) grid.visible = false;
  for (const axis of [...plot.left, ...plot.below]) axis.visible = data.axes !== "none";
  if (data.axes === "degrees") {
    plot.below[0].axis_label = "Longitude";
    plot.left[0].axis_label = "Latitude";
  }
  const { palette, low, high } = layer;
  const mapper = new Bokeh.LinearColorMapper({ palette, low, high, nan_color: "#ddd" });
  plot.add_layout(new Bokeh.ColorBar({ color_mapper: mapper, height: 12 }), "below");

  const colour = { field: "value", transform: mapper };
  const at = { x: field("x"), y: field("y") };
  const nodes = source("x", "y", "value"), streets = source("x0", "y0", "x1", "y1", "value");
  const lines = plot.segment({
    x0: field("x0"), y0: field("y0"), x1: field("x1"), y1: field("y1"),
    source: streets, line_color: colour, line_cap: "round",
  });
  const dots = plot.scatter({ ...at, source: nodes, fill_color: colour, line_color: null });
  const paths = { xs: field("xs"), ys: field("ys"), source: marks.routes, line_join: "round" };
  plot.multi_line({ ...paths, line_color: "white", line_width: 6 });
  plot.multi_line({ ...paths, line_color: field("colour"), line_width: 3 });
  plot.scatter({
    ...at, source: marks.stops, marker: field("marker"), size: 14, fill_color: field("colour"),
    line_color: "white",
  });
  plot.scatter({
    ...at, source: marks.readings, size: 8, fill_color: index ? "white" : colour, line_color: "black",
  });
  for (const [line_color, line_width] of [["white", 6], ["#e00", 3]])
    plot.scatter({ ...at, source: marks.suspects, marker: "x", size: 18, line_color, line_width });

  const map = { layer, element, plot, nodes, streets, lines, dots, values: unpack(layer.values, Float32Array) };
  for (const event of ["pointermove", "pointerdown"])
    element.addEventListener(event, ({ clientX, clientY }) => {
      pointer = { map, clientX, clientY };
      showTip();
    }, true);
  element.addEventListener("mouseleave", () => {
    pointer = null;
    showTip();
  });
  return map;
}

function readingsNow() {
  if (!readings || !byId("readings").checked) return [];
  const [start, end] = data.readings.starts.slice(frame, frame + 2);
  return Array.from({ length: end - start }, (_, i) => start + i);
}

function routesNow() {
  if (!routeNodes || !byId("routes").checked) return [];
  const { sensors, length } = data.routes;
  return Array.from({ length: sensors }, (_, sensor) => {
    const start = (frame * sensors + sensor) * length;
    const nodes = routeNodes.slice(start, start + length).filter((node) => node >= 0);
    return { sensor, nodes, colour: SENSOR_COLOURS[sensor % SENSOR_COLOURS.length] };
  }).filter(({ nodes }) => nodes.length);
}

const valuesNow = (map) => map.values.slice(frame * N, (frame + 1) * N);

function showStreets() {
  const { node, ...ends } = halves;
  for (const map of maps) map.streets.data = { ...ends, value: pick(valuesNow(map), node) };
}

function showFrame() {
  byId("slider").value = frame;
  byId("when").textContent = data.labels[data.shown[frame]];
  for (const map of maps) map.nodes.data = { x, y, value: valuesNow(map) };
  showStreets();

  const taken = readingsNow(), nodesOf = (rows) => rows.map((i) => readings.node[i]);
  marks.readings.data = { ...placesOf(nodesOf(taken)), value: pick(readings?.value, taken) };
  marks.suspects.data = placesOf(nodesOf(taken.filter((i) => readings.suspect[i])));

  const routes = routesNow(), moving = routes.filter(({ nodes }) => nodes.some((node) => node !== nodes[0]));
  marks.routes.data = {
    xs: moving.map(({ nodes }) => pick(x, nodes)),
    ys: moving.map(({ nodes }) => pick(y, nodes)),
    colour: moving.map(({ colour }) => colour),
  };
  marks.stops.data = {
    ...placesOf([...routes.map(({ nodes }) => nodes[0]), ...moving.map(({ nodes }) => nodes.at(-1))]),
    colour: [...routes, ...moving].map(({ colour }) => colour),
    marker: [...routes.map(() => "square"), ...moving.map(() => "triangle")],
  };
  showTip();
}

// Sizes the dots to the zoom, and picks the streets in view.
function showDetail() {
  const inView = [];
  const overlaps = (a, b, range) => Math.max(a, b) >= range.start && Math.min(a, b) <= range.end;
  for (let i = 0; i < edges.length; i += 2) {
    const a = edges[i], b = edges[i + 1];
    if (overlaps(x[a], x[b], xRange) && overlaps(y[a], y[b], yRange)) inView.push(a, b);
  }
  const asStreets = edges.length > 0 && inView.length <= 2 * MOST_STREETS_IN_VIEW;
  const node = asStreets ? inView : [];
  const middle = (axis) => Float64Array.from(node, (end, i) => (axis[end] + axis[node[i ^ 1]]) / 2);
  halves = { node, x0: pick(x, node), y0: pick(y, node), x1: middle(x), y1: middle(y) };

  const gap = (spacing * maps[0].view.frame.bbox.height) / (yRange.end - yRange.start);
  const stroke = Math.min(6, Math.max(1.5, gap / 5));
  for (const { lines, dots } of maps) {
    lines.glyph.line_width = stroke;
    dots.glyph.size = asStreets ? stroke : Math.min(30, Math.max(2.5, gap * (N > 1000 ? 1.4 : 0.7)));
  }
  showStreets();
}

// Gives a pixel the same length both ways, for the whole map or for the present view.
function fit(whole) {
  const box = maps[0].view.frame.bbox;
  if (!(box.width > 0 && box.height > 0)) return;
  const [cx, cy] = whole
    ? [(left + right) / 2, (bottom + top_) / 2]
    : [xRange, yRange].map(({ start, end }) => (start + end) / 2);
  const perPixel = whole
    ? 1.04 * Math.max((width + spacing) / box.width, (height + spacing) / box.height)
    : (yRange.end - yRange.start) / box.height;
  const dx = (perPixel * box.width) / squeeze / 2, dy = (perPixel * box.height) / 2;
  xRange.setv({ start: cx - dx, end: cx + dx });
  yRange.setv({ start: cy - dy, end: cy + dy });
}

function nodeUnder({ map, clientX, clientY }) {
  if (!map.view) return -1;
  const { bbox, x_scale, y_scale } = map.view.frame, origin = map.view.el.getBoundingClientRect();
  const sx = clientX - origin.left, sy = clientY - origin.top;
  if (!bbox.contains(sx, sy)) return -1;
  const px = x_scale.invert(sx), py = y_scale.invert(sy);
  let nearest = -1, least = (y_scale.invert(sy + 30) - py) ** 2;
  for (let node = 0; node < N; node++) {
    const distance = ((x[node] - px) * squeeze) ** 2 + (y[node] - py) ** 2;
    if (distance < least) [nearest, least] = [node, distance];
  }
  return nearest;
}

function showTip() {
  const tip = byId("tip"), node = pointer ? nodeUnder(pointer) : -1;
  tip.hidden = node < 0;
  if (tip.hidden) return;
  const amount = (value) => (Number.isFinite(value) ? `${+value.toPrecision(6)} ${data.units}`.trim() : "none");
  const lines = [data.names[node]];
  for (const { layer, values } of maps) lines.push(`${layer.name}: ${amount(values[frame * N + node])}`);
  const taken = readingsNow().filter((i) => readings.node[i] === node);
  taken.sort((a, b) => readings.suspect[b] - readings.suspect[a]);
  for (const i of taken.slice(0, MOST_READINGS_IN_TIP)) {
    const earlier = readings.step[i] === data.shown[frame] ? "" : ` (${data.labels[readings.step[i]]})`;
    lines.push(`${readings.suspect[i] ? "Suspect reading" : "Reading"}${earlier}: ${amount(readings.value[i])}`);
  }
  if (taken.length > MOST_READINGS_IN_TIP) lines.push(`and ${taken.length - MOST_READINGS_IN_TIP} more`);
  for (const { sensor, nodes } of routesNow()) {
    const stop = nodes.indexOf(node);
    if (stop >= 0) lines.push(`Sensor ${sensor}: ${stop ? `stop ${stop} of ${nodes.length - 1}` : "stands here"}`);
  }
  tip.textContent = lines.join("\n");
  tip.style.left = `${Math.max(0, Math.min(pointer.clientX + 14, innerWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${Math.max(0, Math.min(pointer.clientY + 14, innerHeight - tip.offsetHeight - 4))}px`;
}

function connectControls() {
  const slider = byId("slider"), play = byId("play");
  slider.max = data.shown.length - 1;
  slider.disabled = play.disabled = data.shown.length === 1;
  slider.oninput = () => {
    frame = +slider.value;
    showFrame();
  };
  let playing = null;
  const advance = () => {
    frame = (frame + 1) % data.shown.length;
    showFrame();
    playing = setTimeout(advance, 400);
  };
  play.onclick = () => {
    if (playing) playing = clearTimeout(playing);
    else advance();
    play.textContent = playing ? "Pause" : "Play";
  };
  for (const name of ["readings", "routes"]) {
    byId(name).parentElement.hidden = !data[name];
    byId(name).onchange = showFrame;
  }
  byId("reset").onclick = () => fit(true);
  if (data.shown.length < data.steps)
    byId("note").textContent = `Showing ${data.shown.length} of ${data.steps} steps.`;
}

async function start() {
  connectControls();
  showFrame();
  // The maps share ranges and marks, so they must belong to one document.
  const sheet = new Bokeh.Document();
  for (const { plot } of maps) sheet.add_root(plot);
  const views = await Bokeh.embed.add_document_standalone(sheet, document.body, maps.map((map) => map.element));
  for (const map of maps) map.view = views.get_one(map.plot);
  await Promise.all(maps.map(({ view }) => view.ready));
  fit(true);
  showDetail();

  let settling;
  for (const range of [xRange, yRange])
    range.change.connect(() => {
      clearTimeout(settling);
      settling = setTimeout(showDetail, 150);
    });
  const { inner_width, inner_height } = maps[0].plot.properties;
  for (const side of [inner_width, inner_height]) side.change.connect(() => setTimeout(fit, 0, false));
  document.body.dataset.ready = "true";
}

start();
