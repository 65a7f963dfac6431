// An advertiser's row, and its events.
const STATES = {
  incident: "open incident",
  flagged: "flagged",
  past: "incident over",
  untested: "untested",
  sound: "sound",
  undecided: "undecided",
};
const PAGE = 25;

// Noise can put a count's benchmark under zero.
const benchmarkOf = (value) => (value < 0 ? "about 0, within its noise" : total(value));

function totalsOf(event, prefix) {
  const [ipw, benchmark, best, lower, upper] =
    ["ipw_total", "benchmark_total", "best_total", "best_total_lower", "best_total_upper"].map((name) => event[prefix + name]);
  const note = prefix || benchmark === null ? "" : ` ${event.benchmark_note}`.trimEnd();
  return {
    use: best === null ? "–" : [html("b", {}, total(best)), ` (${total(lower)} to ${total(upper)})`, event.is_amount && " in value"],
    sides: `IPW ${total(ipw)}, benchmark ${benchmark === null ? "none" : ipw < 0 ? total(benchmark) : benchmarkOf(benchmark)}${note}`,
  };
}

function eventRow(event, data, isTarget) {
  const own = totalsOf(event, "");
  const judged = event.span ? totalsOf(event, "judged_") : own;
  const limits = event.bias_lower === event.bias_upper ? "" : ` (${percent(event.bias_lower)}, ${percent(event.bias_upper)})`;
  const figures = [
    ["Number to use", own.use],
    ["From", own.sides],
    event.span && ["Verdict on", `${event.span}: ${judged.sides}`],
    event.span && data.periods[0] === data.periods[1] && ["To use for those", judged.use],
    (event.bias !== null || limits) && ["Bias", percent(event.bias) + limits],
    ["E-value", event.evalue === null ? `None. ${event.evalue_note}`
      : `${evalue(event.evalue)} (${evalue(event.evalue_lower)}, ${evalue(event.evalue_upper)}) ${event.evalue_note}`],
  ].filter(Boolean);
  return html("div", { class: `event${isTarget ? " target" : ""}` },
    html("div", {},
      html("h4", {}, isolated(nameOf(event)), " ", html("span", { class: `tag ${event.verdict}` }, spaced(event.verdict))),
      html("p", {}, event.said, event.causes.length && ` Likely cause: ${event.causes.join("; ").toLowerCase()}.`),
      event.warnings.length && html("p", { class: "quiet" }, event.warnings.join(" "))),
    html("dl", {}, figures.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)])),
    drawDays(event, data));
}

// Makes rows a page at a time. The first page reaches as far as the item `wanted`.
function paged(items, make, wanted) {
  const box = html("div", {});
  const more = html("button", { type: "button" });
  let count = 0;
  const extend = (to) => {
    more.before(...items.slice(count, to).map(make));
    count = to;
    more.textContent = `Show more (${total(items.length - count)} left)`;
    if (count >= items.length) more.remove();
  };
  more.addEventListener("click", () => extend(4 * count));
  box.append(more);
  extend(Math.max(PAGE, items.indexOf(wanted) + 1));
  return box;
}

// Fills a `details` element when it is first opened.
function lazy(attributes, summary, make, isOpen) {
  const box = html("details", attributes, summary);
  const fillOnce = () => box.open && box.children.length === 1 && box.append(make());
  box.addEventListener("toggle", fillOnce);
  box.open = isOpen;
  fillOnce();
  return box;
}

// Lists the items, with the undecided ones folded away unless nothing else is there.
function withFold(items, isUndecided, noun, make, wanted) {
  const [plain, hidden] = [false, true].map((side) => items.filter((item) => isUndecided(item) === side));
  if (!plain.length || !hidden.length) return [paged(items, make, wanted)];
  const summary = html("summary", {}, `${counted(hidden.length, `undecided ${noun}`)}, with too little data to tell`);
  return [paged(plain, make, wanted), lazy({ class: "fold" }, summary, () => paged(hidden, make, wanted), hidden.includes(wanted))];
}

function advertiserBody({ row, events }, data, state) {
  const wanted = row.id === state.advertiser &&
    events.find((event) => event.event === state.event && event.segment === (state.segment || "all"));
  const isUndecided = (event) => event.verdict === "undecided" && !event.causes.length;
  const advice = [...new Set(row.findings.filter(([, cause]) => cause).map(([, ...said]) => said.join("\n")))];
  const link = html("a", { href: addressOf({ advertiser: row.id }) }, "Link to this advertiser");
  return html("div", { class: "inside" },
    advice.map((both) => html("p", {}, both.split("\n")[0], " ", html("b", {}, "Next: "), both.split("\n")[1])),
    row.warnings.length && html("p", { class: "quiet" }, html("b", {}, "For all its tested events: "), row.warnings.join(" ")),
    html("p", { class: "quiet" }, data.hasFleet && [link, ". "], `Totals are for ${data.span}, with ${byId("list").dataset.level} intervals.`,
      events.some((event) => event.points) && " In the pictures, the line is IPW, the dots are the benchmark, and grey days are provisional.",
      events.length < row.events.length && ` The filters hide ${counted(row.events.length - events.length, "event")}.`,
      row.left_out > 0 && ` The page has no room for its ${counted(row.left_out, "smallest event")}.`),
    withFold(events, isUndecided, "event", (event) => eventRow(event, data, event === wanted), wanted));
}

function advertiserRow(found, data, state, isOpen) {
  const { row } = found;
  const summary = html("summary", {},
    html("bdi", { class: "who" }, labelOf(row)), " ", html("span", { class: `tag ${row.state}` }, STATES[row.state]),
    row.findings.map(([said]) => html("span", { class: "finding" }, isolated(said))));
  return lazy({ class: "advertiser", "data-id": row.id }, summary, () => advertiserBody(found, data, state), isOpen);
}
