// What a map can show. A layer has a name, the kind of its colour scale, and a value at each frame and node.

// Abramowitz and Stegun 26.2.17, whose error is below 1e-7.
function normalBelow(z) {
  const t = 1 / (1 + 0.2316419 * Math.abs(z));
  const series = t * (0.31938153 + t * (-0.356563782 + t * (1.781477937 + t * (-1.821255978 + t * 1.330274429))));
  const tail = (series * Math.exp((-z * z) / 2)) / Math.sqrt(2 * Math.PI);
  return z > 0 ? 1 - tail : tail;
}

const margin = (value) => (chosen.below ? chosen.limit - value : value - chosen.limit);
const beyondLimit = () => `${chosen.below ? "below" : "above"} ${amount(chosen.limit)}`;

function percentBeyond(frame, node) {
  const i = frame * N + node, excess = margin(fields.estimate[i]);
  if (fields.chance && chosen.limit === data.limit && chosen.below === data.below) return 100 * fields.chance[i];
  if (Number.isNaN(excess)) return NaN;
  return 100 * (!fields.std || fields.std[i] === 0 ? +(excess > 0) : normalBelow(excess / fields.std[i]));
}

function shareBeyond(node) {
  let sum = 0, count = 0;
  for (let frame = 0; frame <= lastFrame; frame++) {
    const percent = percentBeyond(frame, node);
    if (Number.isNaN(percent)) continue;
    sum += percent;
    count++;
  }
  return sum / count;
}

function makeLayers() {
  const stored = (name) => (frame, node) => fields[name][frame * N + node];
  const error = (frame, node) => fields.estimate[frame * N + node] - fields.truth[frame * N + node];
  const overall = (name) => ({ value: (_, node) => means[name][node], isOverall: true });
  const hasLimit = chosen.limit !== null, isLong = data.steps > 1;
  return [
    { key: "estimate", name: "Estimate", kind: "value", value: stored("estimate") },
    fields.std && { key: "std", name: "Standard deviation", kind: "std", value: stored("std") },
    hasLimit && { key: "chance", name: `Chance of being ${beyondLimit()}`, kind: "chance", value: percentBeyond },
    fields.truth && { key: "truth", name: "Truth", kind: "value", value: stored("truth") },
    fields.truth && { key: "error", name: "Estimate − truth", kind: "error", value: error },
    isLong && { key: "mean", name: "Mean estimate", kind: "value", ...overall("estimate") },
    isLong && fields.truth && { key: "meanTruth", name: "Mean truth", kind: "value", ...overall("truth") },
    isLong && fields.truth && { key: "rmse", name: "RMSE", kind: "std", ...overall("rmse") },
    // A page that leaves out steps favours the worst, so it would overstate this.
    isLong && hasLimit && data.shown.length === data.steps && {
      key: "share", name: `Expected share of steps ${beyondLimit()}`, kind: "chance", isOverall: true,
      value: (_, node) => shareBeyond(node),
    },
  ].filter(Boolean);
}

let layers = makeLayers();

const unitsOf = (layer) => (layer.kind === "chance" ? "%" : data.units);

function valuesOf(layer) {
  const frame = layer.isOverall ? 0 : chosen.frame;
  if (layer.held?.frame !== frame)
    layer.held = { frame, values: new Float32Array(N).map((_, node) => layer.value(frame, node)) };
  return layer.held.values;
}

// The estimate and the truth share a range, so that they can be compared.
function colourRange(layer) {
  if (layer.kind === "chance") return [0, 100];
  if (!layer.isOverall && !byId("stretch").checked) return data.ranges[layer.kind];
  const alike = layers.filter(({ kind, isOverall }) => kind === layer.kind && isOverall === layer.isOverall);
  let [low, high] = extent(alike.flatMap((each) => extent(valuesOf(each))));
  if (layer.kind === "std") low = 0;
  if (layer.kind === "error") [low, high] = [Math.min(low, -high), Math.max(-low, high)];
  return high > low ? [low, high] : data.ranges[layer.kind];
}

function describe(layer, node, digits) {
  const value = layer.value(chosen.frame, node);
  return `${layer.name}: ${amount(layer.kind === "chance" ? +value.toFixed(1) : value, unitsOf(layer), digits)}`;
}
