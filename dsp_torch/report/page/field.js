// Paints a layer on a map, as dots, streets or an image, with its colour bar.

// With more dots and half streets in view, the field is painted into an image. That is quick even without
// a graphics card, where WebGL takes seconds for each frame of 100,000 nodes.
const MOST_SHAPES = 6000;

const { ndarray } = Bokeh.require("core/util/ndarray");
let detail = { dots: [], halves: [], raster: null }; // What is in view.

function showField(map) {
  const { dots, halves, raster } = detail, values = valuesOf(map.layer);
  const middle = (axis) => Float64Array.from(halves, (end, i) => (axis[end] + axis[halves[i ^ 1]]) / 2);
  const ends = { x0: pick(x, halves), y0: pick(y, halves), x1: middle(x), y1: middle(y) };
  showScale(map, values);
  map.nodes.data = { ...placesOf(dots), value: pick(values, dots) };
  map.streets.data = { ...ends, value: pick(values, halves) };
  if (!raster) return map.picture.clear();
  const { owner, shape, place } = raster, pixels = new Float32Array(owner.length);
  for (let i = 0; i < owner.length; i++) pixels[i] = owner[i] < 0 ? NaN : values[owner[i]];
  map.picture.data = { image: [ndarray(pixels, { dtype: "float32", shape })], ...place };
}

function showScale({ layer, mappers, section }, values) {
  const [low, high] = colourRange(layer), palette = data.palettes[layer.kind];
  for (const mapper of mappers) mapper.setv({ palette, low, high });
  const under = values.filter((value) => value < Math.fround(low)).length;
  const over = values.filter((value) => value > Math.fround(high)).length;
  const digits = Math.min(7, 3 + Math.max(0, Math.round(Math.log10(Math.abs(high) / (high - low)))));
  const write = (name, text) => (section.querySelector(name).textContent = text);
  section.querySelector(".bar").style.background = `linear-gradient(to right, ${palette})`;
  write(".low", (under ? "≤ " : "") + amount(low, "", digits));
  write(".high", (over ? "≥ " : "") + amount(high, unitsOf(layer), digits));
  const clipped = [under && `${counted(under, "place")} below`, over && `${counted(over, "place")} above`];
  write(".clipped", under || over ? `Off the colour scale: ${clipped.filter(Boolean).join(", ")}.` : "");
}

// The node that each pixel of the view shows, or -1. Dots reach `radius` pixels.
function rasterise(dots, halves, radius) {
  const box = frameBox(), columns = Math.ceil(box.width), rows = Math.ceil(box.height);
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
function chooseDetail() {
  const dots = [], halves = []; // Each street has two halves, named by the node at their end.
  const [x0, x1, y0, y1] = bounds();
  const inView = (a, b) =>
    Math.max(x[a], x[b]) >= x0 && Math.min(x[a], x[b]) <= x1 &&
    Math.max(y[a], y[b]) >= y0 && Math.min(y[a], y[b]) <= y1;
  for (let node = 0; node < N; node++) if (inView(node, node)) dots.push(node);
  for (let i = 0; i < edges.length; i += 2) if (inView(edges[i], edges[i + 1])) halves.push(edges[i], edges[i + 1]);

  const gap = (spacing * frameBox().height) / (y1 - y0); // Between nodes, in pixels.
  const stroke = Math.min(4, Math.max(2, gap / 10));
  for (const map of maps) {
    map.lines.glyph.line_width = stroke;
    map.dots.glyph.size = edges.length ? stroke : Math.min(30, Math.max(4, gap * (N > 1000 ? 1.4 : 0.7)));
  }
  const radius = edges.length ? +(gap < 3) : Math.min(8, Math.ceil(0.8 * gap));
  detail = dots.length + halves.length > MOST_SHAPES
    ? { dots: [], halves: [], raster: rasterise(dots, halves, radius) }
    : { dots, halves, raster: null };
}
