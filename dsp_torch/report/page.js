// Draws the data that page.py embeds. The user's text reaches the page only through textContent.
"use strict";

// With more dots and half streets in view, the field is painted into an image. That is quick even without
// a graphics card, where WebGL takes seconds for each frame of 100,000 nodes.
const MOST_SHAPES = 6000;
const MOST_READINGS_IN_TIP = 8;
const SENSOR_COLOURS = ["#e6198c", "#1f5fe0", "#ff7f0e", "#111111", "#9440ed", "#00a5c4", "#8c564b"];

const { ndarray } = Bokeh.require("core/util/ndarray");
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
let detail = { dots: [], halves: [], raster: null }; // What is in view.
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
    x_range: xRange, y_range: yRange, sizing_mode: "stretch_both",
    tools: [new Bokeh.PanTool(), zoom], toolbar_location: null, lod_threshold: null,
    // Fixed borders give both maps the same frame, so that one pair of ranges suits both.
    min_border_left: 90, min_border_right: 24,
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
  const picture = source("image", "x", "y", "dw", "dh");
  plot.image({
    ...at, image: field("image"), dw: field("dw"), dh: field("dh"), source: picture,
    color_mapper: new Bokeh.LinearColorMapper({ palette, low, high, nan_color: "rgba(0, 0, 0, 0)" }),
  });
  const lines = plot.segment({
    x0: field("x0"), y0: field("y0"), x1: field("x1"), y1: field("y1"),
    source: streets, line_color: colour, line_cap: "round",
  });
  const dots = plot.scatter({ ...at, source: nodes, fill_color: colour, line_color: null });
  const paths = { xs: field("xs"), ys: field("ys"), source: marks.routes, line_join: "round" };
  plot.multi_line({ ...paths, line_color: "white", line_width: 9 });
  plot.multi_line({ ...paths, line_color: field("colour"), line_width: 4.5 });
  plot.scatter({
    ...at, source: marks.stops, marker: field("marker"), size: 14, fill_color: field("colour"),
    line_color: "white",
  });
  plot.scatter({
    ...at, source: marks.readings, size: 8, fill_color: index ? null : colour, line_color: "black",
  });
  for (const [line_color, line_width] of [["white", 6], ["#e00", 3]])
    plot.scatter({ ...at, source: marks.suspects, marker: "x", size: 18, line_color, line_width });

  const values = unpack(layer.values, Float32Array);
  const map = { layer, element, plot, nodes, streets, picture, lines, dots, values };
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

function showField() {
  const { dots, halves, raster } = detail;
  const middle = (axis) => Float64Array.from(halves, (end, i) => (axis[end] + axis[halves[i ^ 1]]) / 2);
  const ends = { x0: pick(x, halves), y0: pick(y, halves), x1: middle(x), y1: middle(y) };
  for (const map of maps) {
    const values = map.values.subarray(frame * N, (frame + 1) * N);
    map.nodes.data = { ...placesOf(dots), value: pick(values, dots) };
    map.streets.data = { ...ends, value: pick(values, halves) };
    if (!raster) {
      map.picture.clear();
      continue;
    }
    const { owner, shape, place } = raster, pixels = new Float32Array(owner.length);
    for (let i = 0; i < owner.length; i++) pixels[i] = owner[i] < 0 ? NaN : values[owner[i]];
    map.picture.data = { image: [ndarray(pixels, { dtype: "float32", shape })], ...place };
  }
}

function showFrame() {
  byId("slider").value = frame;
  byId("when").textContent = data.labels[data.shown[frame]];
  showField();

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

// The node that each pixel of the view shows, or -1. Dots reach `radius` pixels.
function rasterise(dots, halves, radius) {
  const box = maps[0].view.frame.bbox, columns = Math.ceil(box.width), rows = Math.ceil(box.height);
  const x0 = xRange.start, y0 = yRange.start, dw = xRange.end - x0, dh = yRange.end - y0;
  const column = (node) => ((x[node] - x0) / dw) * columns, row = (node) => ((y[node] - y0) / dh) * rows;
  const owner = new Int32Array(rows * columns).fill(-1), least = new Float32Array(owner.length).fill(Infinity);
  const paint = (u, v, node, distance) => {
    const pixel = Math.floor(v) * columns + Math.floor(u);
    if (u < 0 || v < 0 || u >= columns || v >= rows || distance >= least[pixel]) return;
    owner[pixel] = node;
    least[pixel] = distance;
  };
  for (const node of dots) {
    const u = column(node), v = row(node);
    for (let i = -radius; i <= radius; i++)
      for (let j = -radius; j <= radius; j++) paint(u + i, v + j, node, i * i + j * j);
  }
  for (let i = 0; i < halves.length; i += 2) {
    const a = halves[i], b = halves[i + 1], u = column(a), v = row(a), du = column(b) - u, dv = row(b) - v;
    const steps = Math.min(Math.ceil(Math.hypot(du, dv)) || 1, 4 * columns);
    for (let k = 0; k <= steps; k++) paint(u + (du * k) / steps, v + (dv * k) / steps, 2 * k < steps ? a : b, 1);
  }
  return { owner, shape: [rows, columns], place: { x: [x0], y: [y0], dw: [dw], dh: [dh] } };
}

// Picks what is in view, and sizes it to the zoom.
function showDetail() {
  const dots = [], halves = []; // Each street has two halves, named by the node at their end.
  const [x0, x1, y0, y1] = [xRange.start, xRange.end, yRange.start, yRange.end];
  const inView = (a, b) =>
    Math.max(x[a], x[b]) >= x0 && Math.min(x[a], x[b]) <= x1 &&
    Math.max(y[a], y[b]) >= y0 && Math.min(y[a], y[b]) <= y1;
  for (let node = 0; node < N; node++) if (inView(node, node)) dots.push(node);
  for (let i = 0; i < edges.length; i += 2) if (inView(edges[i], edges[i + 1])) halves.push(edges[i], edges[i + 1]);

  const gap = (spacing * maps[0].view.frame.bbox.height) / (y1 - y0); // Between nodes, in pixels.
  const stroke = Math.min(4, Math.max(2, gap / 10));
  for (const map of maps) {
    map.lines.glyph.line_width = stroke;
    map.dots.glyph.size = edges.length ? stroke : Math.min(30, Math.max(4, gap * (N > 1000 ? 1.4 : 0.7)));
  }
  const radius = edges.length ? +(gap < 3) : Math.min(8, Math.ceil(0.8 * gap));
  detail = dots.length + halves.length > MOST_SHAPES
    ? { dots: [], halves: [], raster: rasterise(dots, halves, radius) }
    : { dots, halves, raster: null };
  showField();
  showTip();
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
    lines.push(`${readings.suspect[i] ? "Distrusted reading" : "Reading"}${earlier}: ${amount(readings.value[i])}`);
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
