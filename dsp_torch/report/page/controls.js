// The buttons, keys and clicks, and the text that goes with them.

const MOST_NAMES_OFFERED = 2000;
const LONGEST_CLICK = 5; // In pixels. A pointer that moves further is dragging.
const DATE = /^\d{4}-\d\d-\d\d/;

const goTo = (frame) => choose({ frame: Math.max(0, Math.min(lastFrame, frame)) });

function choosePlace(place, changes = {}) {
  byId("search").value = data.names[place];
  bringIntoView(place);
  choose({ place, ...changes });
}

function connectTime() {
  const slider = byId("slider"), play = byId("play"), date = byId("date");
  slider.max = lastFrame;
  for (const id of ["slider", "play", "previous", "next"]) byId(id).hidden = !lastFrame;
  slider.oninput = () => goTo(+slider.value);
  byId("previous").onclick = () => goTo(chosen.frame - 1);
  byId("next").onclick = () => goTo(chosen.frame + 1);
  // On the way down, since Bokeh takes the arrows for itself once a map has been clicked.
  addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!move || event.altKey || event.metaKey || event.target.matches("input:not([type=checkbox]), select")) return;
    event.preventDefault();
    event.stopPropagation();
    goTo(chosen.frame + move);
  }, true);

  const days = data.shown.map((_, frame) => labelOf(frame).slice(0, 10));
  date.hidden = !days.every((day) => DATE.test(day)) || days[0] === days[lastFrame];
  if (!date.hidden) [date.min, date.max] = [days[0], days[lastFrame]];
  date.onchange = () => {
    const frame = days.findIndex((day) => day >= date.value);
    if (date.value) goTo(frame < 0 ? lastFrame : frame);
  };

  let playing = null;
  const advance = () => {
    goTo((chosen.frame + 1) % data.shown.length);
    playing = setTimeout(advance, 400);
  };
  play.onclick = () => {
    if (playing) playing = clearTimeout(playing);
    else advance();
    play.textContent = playing ? "Pause" : "Play";
  };
  if (data.shown.length < data.steps)
    byId("note").textContent =
      `Showing ${data.shown.length} of ${data.steps} steps, with the ${data.below ? "lowest" : "highest"} among them.`;
}

function connectLimit() {
  const limit = byId("limit"), side = byId("side");
  limit.value = data.limit ?? "";
  side.selectedIndex = +data.below;
  byId("units").textContent = data.units;
  limit.oninput = side.onchange = () => {
    const value = Number.isFinite(limit.valueAsNumber) ? limit.valueAsNumber : null;
    if (chosen.limit === null && value !== null) maps.at(-1).key = "chance";
    Object.assign(chosen, { limit: value, below: side.selectedIndex === 1 });
    layers = makeLayers();
    listLayers();
    offerWorst();
    choose();
  };
}

function offerWorst() {
  const i = worstOf(fields.estimate), frame = Math.floor(i / N), place = i % N, button = byId("worst");
  const word = chosen.below ? "lowest" : "highest";
  byId("star").textContent = `☆ The step's ${word} estimate`;
  button.hidden = i < 0;
  if (i < 0) return;
  button.textContent = `Go to the ${word}: ${amount(fields.estimate[i], data.units, 4)}, ${labelOf(frame)}`;
  button.onclick = () => {
    byId("stretch").checked = true;
    maps[0].key = "estimate";
    choosePlace(place, { frame });
  };
}

function connectMaps() {
  for (const map of maps) {
    let pressed = null;
    const listen = (type, action) => map.element.addEventListener(type, action, true);
    const where = ({ clientX, clientY }) => ({ map, clientX, clientY });
    map.menu.onchange = () => {
      map.key = map.menu.value;
      choose();
    };
    listen("pointerdown", (event) => (pressed = where(event)));
    listen("pointerup", (event) => {
      const moved = pressed ? Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) : Infinity;
      const node = moved <= LONGEST_CLICK ? nodeUnder(pressed) : -1;
      pressed = null;
      pointer = where(event); // A finger does not hover.
      if (node >= 0) choosePlace(node);
    });
    listen("pointermove", (event) => {
      pointer = event.pointerType === "touch" ? null : where(event);
      showTip();
    });
    map.element.addEventListener("mouseleave", hideTip);
  }
  addEventListener("scroll", hideTip);
  byId("readings").parentElement.hidden = !readings.node.length;
  byId("routes").parentElement.hidden = !data.routes;
  for (const id of ["readings", "routes", "stretch"]) byId(id).onchange = () => choose();
  byId("drag").onchange = ({ target }) => document.body.classList.toggle("dragging", target.checked);
  byId("closer").onclick = () => zoom(2);
  byId("further").onclick = () => zoom(0.5);
  byId("reset").onclick = lookAtWhole;
}

function hideTip() {
  pointer = null;
  showTip();
}

function connectPlace() {
  if (N <= MOST_NAMES_OFFERED) for (const name of data.names) add(byId("names"), "option").value = name;
  byId("search").oninput = ({ target }) => {
    const place = data.names.indexOf(target.value);
    if (place >= 0) choosePlace(place);
  };
  byId("series").onclick = (event) => goTo(frameUnder(event));
}

function showControls() {
  const label = labelOf(chosen.frame), date = byId("date");
  byId("slider").value = chosen.frame;
  byId("slider").setAttribute("aria-valuetext", label);
  byId("when").textContent = label;
  if (!date.hidden && document.activeElement !== date) date.value = label.slice(0, 10);
  const count = valuesOf(layers[0]).filter((value) => margin(value) > 0).length;
  byId("beyond").textContent =
    chosen.limit === null ? "" : `The estimate is ${beyondLimit()} at ${count.toLocaleString("en")} of ${counted(N, "place")}.`;
}
