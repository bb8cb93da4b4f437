// The vehicles: their routes on the maps, their table, and the stops of the one that is followed.

const LANE = 4; // Routes keep this many pixels to one side, so that the way out and the way back both show.
const LEAST_ARROW_GAP = 26;

const routeNodes = data.routes && unpack(data.routes.nodes, Int32Array);
const routeDistances = data.routes && unpack(data.routes.distances);

// Whether the routes of the chosen frame are known. If not, the vehicles are listed with those still to come.
function hasPastRoutes() {
  const size = data.routes.names.length * data.routes.length, start = chosen.frame * size;
  return chosen.frame < lastFrame && routeNodes.subarray(start, start + size).some((node) => node >= 0);
}

function routesNow() {
  if (!data.routes) return [];
  const { names, colours, length } = data.routes;
  const row = hasPastRoutes() ? chosen.frame : lastFrame + chosen.ahead;
  return names.map((name, sensor) => {
    const i = row * names.length + sensor;
    const nodes = [...routeNodes.subarray(i * length, (i + 1) * length)].filter((node) => node >= 0);
    return { sensor, name, nodes, colour: colours[sensor], distance: routeDistances[i] };
  });
}

function drawnRoutes() {
  const routes = byId("routes").checked ? routesNow().filter(({ nodes }) => nodes.length) : [];
  if (chosen.vehicle >= 0) return routes.filter(({ sensor }) => sensor === chosen.vehicle);
  return routes.length && (chosen.frame === lastFrame || hasPastRoutes()) ? routes : [];
}

// The numbers of the stops that a route makes at a node. Stop 0 is where it begins.
const visits = (nodes, node) => indices(nodes.length).filter((stop) => nodes[stop] === node);

// A route's line, and arrows along it.
function trace({ nodes, colour }) {
  const xs = [], ys = [], arrows = [], scale = perPixel();
  let sinceArrow = Infinity;
  for (let stop = 1; stop < nodes.length; stop++) {
    const a = nodes[stop - 1], b = nodes[stop], dx = (x[b] - x[a]) * squeeze, dy = y[b] - y[a];
    if (!dx && !dy) continue;
    const angle = Math.atan2(dy, dx);
    const u = (LANE * scale * Math.sin(angle)) / squeeze, v = -LANE * scale * Math.cos(angle);
    xs.push(x[a] + u, x[b] + u);
    ys.push(y[a] + v, y[b] + v);
    if ((sinceArrow += Math.hypot(dx, dy) / scale) < LEAST_ARROW_GAP) continue;
    sinceArrow = 0;
    arrows.push({ x: x[a] + (0.65 * dx) / squeeze + u, y: y[a] + 0.65 * dy + v, angle: angle - Math.PI / 2, colour });
  }
  return { xs, ys, arrows, colour };
}

function showRoutes() {
  const columns = (rows, ...names) => Object.fromEntries(names.map((name) => [name, rows.map((row) => row[name])]));
  const routes = drawnRoutes(), lines = routes.map(trace).filter(({ xs }) => xs.length);
  marks.routes.data = columns(lines, "xs", "ys", "colour");
  marks.arrows.data = columns(lines.flatMap(({ arrows }) => arrows), "x", "y", "angle", "colour");
  marks.starts.data = { ...placesOf(routes.map(({ nodes }) => nodes[0])), ...columns(routes, "colour") };
  const followed = chosen.vehicle >= 0 && routes.length ? routes[0].nodes : [], stops = [...new Set(followed)];
  marks.numbers.data = { ...placesOf(stops), text: stops.map((node) => visits(followed, node).join(", ")) };
}

function makeVehicleTable() {
  byId("fleet").hidden = !data.routes;
  for (const { sensor, name, colour } of routesNow()) {
    const row = add(byId("vehicles"), "tr"), button = add(add(row, "td"), "button", name);
    button.type = "button";
    button.style.borderLeftColor = colour;
    button.onclick = () => {
      byId("routes").checked = true;
      choose({ vehicle: chosen.vehicle === sensor ? -1 : sensor });
      maps[0].section.scrollIntoView({ block: "nearest" });
    };
    for (let column = 0; column < 3; column++) add(row, "td");
  }
  data.routes?.due.forEach((due, i) => add(byId("ahead"), "option", due || `${counted(i + 1, "step")} ahead`));
  byId("ahead").onchange = ({ target }) => choose({ ahead: target.selectedIndex });
}

function showVehicles() {
  if (!data.routes) return;
  const routes = routesNow(), isAhead = !hasPastRoutes(), { units } = data.routes;
  const due = isAhead ? data.routes.due[chosen.ahead] : data.labels[data.shown[chosen.frame] + 1];
  const length = (value) => (units === "m" && value >= 1000 ? amount(value / 1000, "km", 3) : amount(value, units, 3));
  byId("ahead").hidden = !isAhead || data.routes.due.length < 2;
  for (const { sensor, nodes, distance } of routes) {
    const [first, ...cells] = byId("vehicles").rows[sensor].cells;
    const texts = nodes.length ? [nodes.length - 1, Number.isNaN(distance) ? "" : length(distance), due] : [];
    first.firstChild.setAttribute("aria-pressed", sensor === chosen.vehicle);
    cells.forEach((cell, i) => (cell.textContent = texts[i] ?? "–"));
  }
  byId("stops").replaceChildren();
  for (const node of routes[chosen.vehicle]?.nodes ?? []) add(byId("stops"), "li", data.names[node]);
}
