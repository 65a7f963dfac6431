// What the other scripts share: the data, the address, and the making of elements.
"use strict";
const byId = (id) => document.getElementById(id);

// Children that are strings become text, so users' names are never markup.
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child));
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const isolated = (text) => html("bdi", {}, text);

const HUGE = 1e300;
const whole = new Intl.NumberFormat("en", { maximumSignificantDigits: 15 });
const total = (x) => (x === null ? "–" : Math.abs(x) > HUGE ? "∞" : whole.format(x));
const counted = (count, noun) => `${total(count)} ${noun}${count === 1 ? "" : "s"}`;
const spaced = (name) => name.replaceAll("_", " ");
const evalue = (x) => (x === 1 || x > HUGE ? total(x) : x.toFixed(x < 1.005 ? 3 : 2));
// The id "all" stands for unit data that names no advertiser.
const labelOf = ({ id, name }) => (id === "all" ? name : name ? `${name} (${id})` : id);
const nameOf = ({ event, segment }) => (segment === "all" ? event : `${event} (${segment})`);
const isFlagged = ({ verdict }) => verdict === "too_low" || verdict === "too_high";

function percent(x) {
  if (x === null) return "–";
  const size = Math.abs(x);
  const digits = size > HUGE ? "∞" : size < 0.995 ? `${(100 * size).toFixed(1)}%` : `${total(Math.round(100 * size))}%`;
  return (x < 0 ? "-" : "+") + digits;
}

function toRows(table) {
  const columns = Object.entries(table).map(([name, column]) =>
    [name, column.codes ? column.codes.map((code) => column.values[code]) : column]);
  return columns[0][1].map((_, at) => Object.fromEntries(columns.map(([name, cells]) => [name, cells[at]])));
}

async function loadData() {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (c) => c.charCodeAt(0));
  const text = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  const data = await new Response(text).json();
  const events = toRows(data.events);
  let first = 0;
  for (const [id, incident] of Object.entries(data.incidents)) incident.id = id;
  // An incident of the fleet lists its events' names, and one of a source has null for all.
  const ofFleet = Object.values(data.incidents).filter(({ events }) => events?.length !== 0);
  for (const event of events) {
    event.incidents = event.incident_ids.map((id) => data.incidents[id]);
    event.ofFleet = ofFleet.filter(({ events }) => events?.includes(event.event) ?? true);
  }
  const advertisers = toRows(data.advertisers).map((row) => {
    row.events = events.slice(first, (first += row.events));
    for (const event of row.events) event.owner = row;
    return row;
  });
  return { ...data, advertisers, events };
}

// The address holds the filters, and the open advertiser by its id, so a link outlives the report.
const FILTERS = ["q", "verdict", "cause", "sort"];

function readAddress() {
  const given = new URLSearchParams(location.hash.slice(1));
  return Object.fromEntries([...FILTERS, "advertiser", "segment", "event"].map((key) => [key, given.get(key) ?? ""]));
}

const addressOf = (state) => `#${new URLSearchParams(Object.entries(state).filter(([, value]) => value))}`;
const linkTo = ({ owner, segment, event }) =>
  addressOf({ advertiser: owner.id, segment: segment === "all" ? "" : segment, event });
