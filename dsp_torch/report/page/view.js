// The part of the plane that the maps show.

const [left, right] = extent(x), [bottom, top_] = extent(y);
// A degree of longitude is shorter than one of latitude.
const squeeze = data.axes === "degrees" ? Math.max(0.05, Math.cos(((bottom + top_) / 360) * Math.PI)) : 1;
const width = (right - left) * squeeze, height = top_ - bottom;
const spacing = Math.max(Math.sqrt((width * height) / N), Math.max(width, height) / N) || 1;
const xRange = new Bokeh.Range1d({ start: left - spacing, end: right + spacing });
const yRange = new Bokeh.Range1d({ start: bottom - spacing, end: top_ + spacing });

const frameBox = () => maps[0].view.frame.bbox;
const perPixel = () => (yRange.end - yRange.start) / frameBox().height;
const centre = () => [xRange, yRange].map(({ start, end }) => (start + end) / 2);
const bounds = () => [xRange.start, xRange.end, yRange.start, yRange.end];
let wholeBounds = String(bounds());

// Gives a pixel the same length both ways.
function look([cx, cy], scale) {
  const box = frameBox();
  if (!(box.width > 0 && box.height > 0)) return;
  const dx = (scale * box.width) / squeeze / 2, dy = (scale * box.height) / 2;
  xRange.setv({ start: cx - dx, end: cx + dx });
  yRange.setv({ start: cy - dy, end: cy + dy });
}

function lookAtWhole() {
  const box = frameBox(), scale = Math.max((width + spacing) / box.width, (height + spacing) / box.height);
  look([(left + right) / 2, (bottom + top_) / 2], 1.06 * scale);
  wholeBounds = String(bounds());
}

function keepViewAfterResize() {
  if (String(bounds()) === wholeBounds) lookAtWhole();
  else look(centre(), perPixel());
}

function zoom(factor) {
  look(factor > 1 && chosen.place >= 0 ? [x[chosen.place], y[chosen.place]] : centre(), perPixel() / factor);
}

function bringIntoView(node) {
  const [x0, x1, y0, y1] = bounds();
  if (x[node] < x0 || x[node] > x1 || y[node] < y0 || y[node] > y1) look([x[node], y[node]], perPixel());
}

// The node within 30 pixels of a pointer, or -1.
function nodeUnder({ map, clientX, clientY }) {
  const { bbox, x_scale, y_scale } = map.view.frame, origin = map.view.el.getBoundingClientRect();
  const sx = clientX - origin.left, sy = clientY - origin.top;
  if (!bbox.contains(sx, sy)) return -1;
  const px = x_scale.invert(sx), py = y_scale.invert(sy);
  let nearest = -1, least = (30 * perPixel()) ** 2;
  for (let node = 0; node < N; node++) {
    const distance = ((x[node] - px) * squeeze) ** 2 + (y[node] - py) ** 2;
    if (distance < least) [nearest, least] = [node, distance];
  }
  return nearest;
}
