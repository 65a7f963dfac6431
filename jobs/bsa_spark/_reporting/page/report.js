// Keeps the list of advertisers and the address in step.
const controls = byId("controls");

function draw(data, scrolls) {
  const state = readAddress();
  for (const key of FILTERS) controls.elements[key].value = state[key];
  const found = matching(data.advertisers, state);
  const wanted = found.find(({ row }) => row.id === state.advertiser);
  const make = (each) => advertiserRow(each, data, state, each === wanted || found.length === 1);
  const isFiltered = state.q || state.verdict || state.cause;
  const isUndecided = ({ row }) => !isFiltered && !state.sort && row.state === "undecided";
  byId("list").replaceChildren(...withFold(found, isUndecided, "advertiser", make, wanted));
  const events = found.reduce((count, each) => count + each.events.length, 0);
  const isAbsent = state.advertiser && !data.advertisers.some(({ id }) => id === state.advertiser);
  byId("shown").replaceChildren(
    isAbsent ? html("b", {}, "This report does not hold the advertiser ", isolated(state.advertiser), ". ") : "",
    found.length ? `${data.hasFleet ? `${counted(found.length, "advertiser")}, with ` : ""}${counted(events, isFiltered ? "matching event" : "event")}.` : "Nothing matches.");
  byId("download").disabled = !found.length;
  if (scrolls && (state.advertiser || isFiltered)) {
    const row = wanted && (document.querySelector(".event.target") ?? document.querySelector(".advertiser[open]"));
    (row || byId("advertisers")).scrollIntoView({ block: state.event && row ? "center" : "start" });
  }
}

function start(data) {
  const causes = [...new Set(data.events.flatMap((event) => event.causes))].sort();
  controls.elements.cause.append(...causes.map((cause) => html("option", {}, cause)));
  let isTyping = false; // a search makes one step in the history, and not one for each letter
  controls.addEventListener("input", ({ target }) => {
    const address = addressOf(Object.fromEntries(new FormData(controls)));
    history[isTyping && target.name === "q" ? "replaceState" : "pushState"](null, "", address);
    isTyping = target.name === "q";
    draw(data, false);
  });
  controls.addEventListener("submit", (event) => event.preventDefault());
  byId("list").addEventListener("click", ({ target }) => {
    const row = target.closest("summary")?.parentNode;
    if (!row?.matches(".advertiser")) return;
    const advertiser = row.open ? "" : row.dataset.id; // it has not turned yet
    history.replaceState(null, "", addressOf({ ...readAddress(), advertiser, segment: "", event: "" }));
  });
  // A link to the present address changes nothing, but should still lead to its row.
  document.addEventListener("click", ({ target }) => {
    if (target.closest("a")?.getAttribute("href") === location.hash) draw(data, true);
  });
  addEventListener("hashchange", () => {
    isTyping = false;
    draw(data, true);
  });
  byId("download").addEventListener("click", () =>
    download(matching(data.advertisers, readAddress()).flatMap(({ events }) => events), data.periods));
  controls.hidden = false;
  drawFleet(data, (event) => (location.hash === linkTo(event) ? draw(data, true) : (location.hash = linkTo(event))));
  draw(data, true);
}

loadData().then(start, () => {
  byId("shown").textContent = "This browser cannot unpack the list of events. Open the report in a newer one.";
});
