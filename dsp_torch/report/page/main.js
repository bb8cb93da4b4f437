// Starts the page, and redraws it whenever the reader chooses something.

function choose(changes = {}) {
  Object.assign(chosen, changes);
  showControls();
  showMaps();
  showVehicles();
  showPlace();
  showTip();
}

function showView() {
  chooseDetail();
  choose();
}

async function start() {
  listLayers();
  makeVehicleTable();
  offerWorst();
  // The maps share ranges and marks, so they must belong to one document.
  const sheet = new Bokeh.Document();
  for (const { plot } of maps) sheet.add_root(plot);
  const views = await Bokeh.embed.add_document_standalone(sheet, document.body, maps.map((map) => map.element));
  for (const map of maps) map.view = views.get_one(map.plot);
  await Promise.all(maps.map(({ view }) => view.ready));
  for (const connect of [connectTime, connectLimit, connectMaps, connectPlace]) connect();
  lookAtWhole();
  showView();

  let settling;
  for (const range of [xRange, yRange])
    range.change.connect(() => {
      clearTimeout(settling);
      settling = setTimeout(showView, 150);
    });
  const { inner_width, inner_height } = maps[0].plot.properties;
  for (const side of [inner_width, inner_height]) side.change.connect(() => setTimeout(keepViewAfterResize));
  addEventListener("resize", showPlace);
  document.body.dataset.ready = "true";
}

start();
