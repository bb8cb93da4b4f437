// The values under the pointer.

const MOST_READINGS_LISTED = 8;
let pointer = null;

function readingsAt(node) {
  const taken = readingsNow().filter((i) => readings.node[i] === node);
  taken.sort((a, b) => readings.suspect[b] - readings.suspect[a]);
  const lines = taken.slice(0, MOST_READINGS_LISTED).map((i) => {
    const earlier = readings.step[i] === data.shown[chosen.frame] ? "" : ` (${data.labels[readings.step[i]]})`;
    return `${readings.suspect[i] ? "Distrusted reading" : "Reading"}${earlier}: ${amount(readings.value[i])}`;
  });
  return taken.length > lines.length ? [...lines, `and ${taken.length - lines.length} more`] : lines;
}

function vehiclesAt(node) {
  return drawnRoutes().flatMap(({ name, nodes }) => {
    const stops = visits(nodes, node).filter((stop) => stop > 0), parts = [];
    if (nodes[0] === node) parts.push(nodes.length > 1 ? "starts here" : "stands here");
    if (stops.length) parts.push(`stop${stops.length > 1 ? "s" : ""} ${stops.join(", ")} of ${nodes.length - 1}`);
    return parts.length ? [`${name}: ${parts.join("; ")}`] : [];
  });
}

function showTip() {
  const tip = byId("tip"), node = pointer ? nodeUnder(pointer) : -1;
  tip.hidden = node < 0;
  if (tip.hidden) return;
  const listed = layers.filter((layer) => !layer.isOverall || maps.some((map) => map.layer === layer));
  const values = listed.map((layer) => describe(layer, node));
  const lines = [data.names[node], coordinates(node), ...values, ...readingsAt(node), ...vehiclesAt(node)];
  tip.textContent = lines.filter(Boolean).join("\n");
  tip.style.left = `${Math.max(0, Math.min(pointer.clientX + 14, innerWidth - tip.offsetWidth - 4))}px`;
  tip.style.top = `${Math.max(0, Math.min(pointer.clientY + 14, innerHeight - tip.offsetHeight - 4))}px`;
}
