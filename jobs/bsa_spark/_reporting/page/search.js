// Which advertisers and events match the search and the filters, and in what order.
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();

// Each order ranks some events, the larger first. Counts come before amounts, and are never added to them.
const sums = (name) => (events) => [0, 1].map((kind) =>
  events.reduce((sum, event) => sum + (event.is_amount === kind ? (event[name] ?? 0) : 0), 0));
const RANKS = {
  size: sums("best_total"),
  stake: sums("at_stake"),
  bias: (events) => [events.reduce((most, { bias }) => Math.max(most, bias === null ? -1 : Math.abs(bias)), -1), 0],
};
const NAMES = new Intl.Collator(undefined, { numeric: true });

function ordered(items, sort, eventsOf, name) {
  if (sort === "name") return items.sort((a, b) => NAMES.compare(name(a), name(b)));
  if (!Object.hasOwn(RANKS, sort)) return items;
  const ranked = items.map((item) => [...RANKS[sort](eventsOf(item)), item]);
  return ranked.sort((a, b) => b[0] - a[0] || b[1] - a[1]).map((each) => each[2]);
}

// A direction is one term, so that "too low" does not look for "low" in a name. Words that are pasted
// from the page lose their punctuation, and the small words that only join them.
function termsOf(query) {
  const terms = folded(query).match(/too[\s_]+(?:low|high)\b|\S+/g) ?? [];
  const bare = terms.map((term) => term.replace(/^too[\s_]+/, "too ").replace(/(?<=.)[,.:;]$/, ""));
  return bare.filter((term) => bare.length === 1 || !["in", "is", "where"].includes(term));
}

const wordsOf = ({ id, kind, ended }) =>
  [id, kind, spaced(kind), kind === "source_stopped" ? "no benchmarks" : "", ended ? "closed incident over" : "open incident"];

// A term may lie anywhere in a name, but must begin a word of a verdict, a cause or an incident.
function hasTerm(event, term) {
  event.names ??= folded([labelOf(event.owner), nameOf(event), ...event.incidents.map((each) => each.located_in)].join("\n"));
  event.labels ??= folded(
    ["", ...verdictsOf(event).map(spaced), ...event.causes, ...[...event.incidents, ...event.ofFleet].flatMap(wordsOf)].join(" "));
  return event.names.includes(term) || event.labels.includes(` ${term}`);
}

// An event in an open incident has its direction, even on a day that could not show it.
function verdictsOf(event) {
  const directions = event.incidents.filter((each) => !each.ended && each.direction).map((each) => each.direction);
  const states = event.incidents.map((each) => (each.ended ? "closed" : "incident"));
  return [event.verdict, ...directions, ...states, isFlagged(event) || directions.length ? "flagged" : ""];
}

function matching(advertisers, { q, verdict, cause, sort }) {
  const terms = termsOf(q);
  const matches = (event) =>
    (!verdict || verdictsOf(event).includes(verdict)) &&
    (!cause || event.causes.includes(cause)) &&
    terms.every((term) => hasTerm(event, term));
  const found = advertisers.map((row) => ({ row, events: ordered(row.events.filter(matches), sort, (event) => [event], nameOf) }));
  return ordered(found.filter(({ events }) => events.length), sort, ({ events }) => events, ({ row }) => labelOf(row));
}
