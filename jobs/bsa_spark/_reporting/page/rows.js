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

function bestOf(event, prefix) {
  const [best, lower, upper] = ["", "_lower", "_upper"].map((end) => event[`${prefix}best_total${end}`]);
  return best === null ? ["–"] : [html("b", {}, total(best)), ` (${total(lower)} to ${total(upper)})`, event.is_amount && " in value"];
}

function eventRow(event, data, isTarget) {
  const days = (text) => html("small", { class: "days" }, text);
  const limits = event.bias_lower === event.bias_upper ? "" : ` (${percent(event.bias_lower)}, ${percent(event.bias_upper)})`;
  const other = event.compared_ipw < 0 ? total(event.compared_total) : benchmarkOf(event.compared_total);
  const sides = event.compared_with && `: IPW ${total(event.compared_ipw)}, ${event.compared_with} ${other}`;
  const some = event.days !== null && event.days < data.totalled ? `the ${counted(event.days, "day")} with data in ` : "";
  const figures = [
    ["Best total", [...bestOf(event, ""), event.ipw_total !== null && days(`for ${some}${data.span}, where IPW gives ${total(event.ipw_total)}`)]],
    event.last_best_total !== null && ["Last day", [...bestOf(event, "last_"), days(`for ${data.periods[1]} alone`)]],
    event.bias_days && ["Bias", [event.bias === null ? "not known" : percent(event.bias) + limits, days(`for ${event.bias_days}${sides}`)]],
    event.at_stake !== null && ["At stake", [total(event.at_stake), event.is_amount && " in value", days(`for ${event.at_stake_days}`)]],
    ["E-value", event.evalue === null ? `None. ${event.evalue_note}`
      : [`${evalue(event.evalue)} (${evalue(event.evalue_lower)}, ${evalue(event.evalue_upper)})`, days(`${event.evalue_note && `${event.evalue_note}: `}1 is no gap, and larger is worse`)]],
  ].filter(Boolean);
  return html("div", { class: `event${isTarget ? " target" : ""}` },
    html("div", {},
      html("h4", {}, isolated(nameOf(event)), " ", html("span", { class: `tag ${event.verdict}` }, spaced(event.verdict))),
      html("p", {}, isolated(event.said), event.causes.length && ` Likely cause: ${event.causes.join("; ").toLowerCase()}.`),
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
  const isUndecided = (event) => !state.sort && event.verdict === "undecided" && !event.causes.length;
  const advice = new Map(row.findings.filter(([, cause]) => cause).map(([, ...said]) => [said.join(), said]));
  const link = html("a", { href: addressOf({ advertiser: row.id }) }, "Link to this advertiser");
  return html("div", { class: "inside" },
    [...advice.values()].map(([cause, check, id]) =>
      html("p", {}, cause, " ", html("b", {}, "Next: "), check, id && html("small", {}, ` The incident’s id is ${id}.`))),
    row.warnings.length && html("p", { class: "quiet" }, html("b", {}, "For all its tested events: "), row.warnings.join(" ")),
    html("p", { class: "quiet" }, data.hasFleet && [link, ". "], `Intervals are at ${byId("list").dataset.level}.`,
      events.some((event) => event.points) &&
        " In the pictures, a dot is one day’s IPW over its benchmark, the line is the level, and the band is how far a day usually scatters. Orange days are an incident’s, and hollow dots are provisional.",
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
