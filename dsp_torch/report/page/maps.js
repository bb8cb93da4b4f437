// Builds the maps, and puts the readings, the worst place and the chosen place on them.

const source = (...columns) =>
  new Bokeh.ColumnDataSource({ data: Object.fromEntries(columns.map((name) => [name, []])) });
const field = (name) => ({ field: name });
const at = { x: field("x"), y: field("y") };

// All the maps share these.
const marks = {
  suspects: source("x", "y"),
  routes: source("xs", "ys", "colour"),
  arrows: source("x", "y", "angle", "colour"),
  starts: source("x", "y", "colour"),
  numbers: source("x", "y", "text"),
  worst: source("x", "y"),
  place: source("x", "y"),
};

document.querySelector("main").classList.toggle("wide", width > 4 * height);
const second = ["chance", "truth", "std", "mean"].find((key) => layers.some((layer) => layer.key === key));
const maps = ["estimate", second].filter(Boolean).map(makeMap);

function makePlot() {
  // Without Ctrl the wheel scrolls the page. A pinch needs no key.
  const modifiers = matchMedia("(pointer: coarse)").matches ? {} : { ctrl: true };
  const wheel = new Bokeh.WheelZoomTool({ zoom_on_axis: false, modifiers });
  const plot = Bokeh.Plotting.figure({
    x_range: xRange, y_range: yRange, sizing_mode: "stretch_both",
    tools: [new Bokeh.PanTool(), wheel], toolbar_location: null, lod_threshold: null,
    // Fixed borders give the maps the same frame, so that one pair of ranges suits them all.
    min_border_left: data.axes === "none" ? 10 : 64, min_border_right: 16,
  });
  plot.toolbar.active_scroll = wheel;
  for (const grid of plot.center) grid.visible = false;
  for (const axis of [...plot.left, ...plot.below]) {
    axis.visible = data.axes !== "none";
    axis.ticker.desired_num_ticks = 4;
    axis.major_label_policy = new Bokeh.NoOverlap({ min_distance: 10 });
  }
  if (data.axes === "degrees") {
    plot.below[0].axis_label = "Longitude";
    plot.left[0].axis_label = "Latitude";
  }
  return plot;
}

function makeMap(key) {
  const section = document.querySelector("main").appendChild(byId("panel").content.firstElementChild.cloneNode(true));
  const plot = makePlot();
  const mappers = ["#ddd", "rgba(0, 0, 0, 0)"].map(
    (nan_color) => new Bokeh.LinearColorMapper({ palette: data.palettes.value, low: 0, high: 1, nan_color }),
  );
  const colour = { field: "value", transform: mappers[0] };
  const nodes = source("x", "y", "value"), streets = source("x0", "y0", "x1", "y1", "value");
  const picture = source("image", "x", "y", "dw", "dh"), read = source("x", "y", "value");
  plot.image({
    ...at, image: field("image"), dw: field("dw"), dh: field("dh"), source: picture, color_mapper: mappers[1],
  });
  const lines = plot.segment({
    x0: field("x0"), y0: field("y0"), x1: field("x1"), y1: field("y1"),
    source: streets, line_color: colour, line_cap: "round",
  });
  const dots = plot.scatter({ ...at, source: nodes, fill_color: colour, line_color: null });
  addRoutes(plot);
  const circles = plot.scatter({ ...at, source: read, size: 8, fill_color: colour, line_color: "black" });
  addMarks(plot);
  const [element, menu] = [".map", "select"].map((name) => section.querySelector(name));
  return { key, section, element, menu, plot, mappers, nodes, streets, picture, read, lines, dots, circles };
}

function addRoutes(plot) {
  const paths = { xs: field("xs"), ys: field("ys"), source: marks.routes, line_join: "round" };
  const filled = { ...at, fill_color: field("colour"), line_color: "white" };
  plot.multi_line({ ...paths, line_color: "white", line_width: 5.5 });
  plot.multi_line({ ...paths, line_color: field("colour"), line_width: 3 });
  plot.scatter({ ...filled, source: marks.arrows, marker: "triangle", size: 13, angle: field("angle") });
  plot.scatter({ ...filled, source: marks.starts, marker: "square", size: 14 });
}

function addMarks(plot) {
  for (const [line_color, line_width] of [["white", 6], ["#e00", 3]])
    plot.scatter({ ...at, source: marks.suspects, marker: "x", size: 18, line_color, line_width });
  for (const [line_color, line_width] of [["white", 5], ["black", 2]])
    plot.scatter({ ...at, source: marks.place, size: 28, fill_color: null, line_color, line_width });
  plot.scatter({ ...at, source: marks.worst, marker: "star", size: 16, fill_color: "white", line_color: "black" });
  plot.text({
    ...at, source: marks.numbers, text: field("text"), x_offset: 8, y_offset: -8, text_font_size: "12px",
    text_font_style: "bold", text_color: "black", background_fill_color: "white", background_fill_alpha: 0.8,
  });
}

// Offers the layers in each map's menu.
function listLayers() {
  for (const { menu } of maps) {
    menu.replaceChildren();
    for (const { key, name } of layers) add(menu, "option", name).value = key;
  }
}

function showMaps() {
  const taken = readingsNow(), nodesOf = (rows) => rows.map((i) => readings.node[i]);
  for (const map of maps) {
    map.layer = layers.find(({ key }) => key === map.key) ?? layers[Math.min(maps.indexOf(map), layers.length - 1)];
    map.menu.value = map.layer.key;
    showField(map);
    const rows = map.layer.isOverall ? [] : taken;
    map.read.data = { ...placesOf(nodesOf(rows)), value: pick(readings.value, rows) };
    map.circles.glyph.fill_alpha = +(map.layer.key === "estimate");
  }
  marks.suspects.data = placesOf(nodesOf(taken.filter((i) => readings.suspect[i])));
  marks.worst.data = placesOf([worstOf(valuesOf(layers[0]))].filter((node) => node >= 0));
  marks.place.data = placesOf(chosen.place < 0 ? [] : [chosen.place]);
  showRoutes();
}
