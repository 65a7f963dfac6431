// Which advertisers and events match the search and the filters.
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const ORDERS = {
  name: ((names) => (a, b) => names.compare(labelOf(a), labelOf(b)))(new Intl.Collator(undefined, { numeric: true })),
  size: (a, b) => b.count - a.count || b.amount - a.amount,
};

// A direction is one term, so that "too low" does not look for "low" in a name.
const termsOf = (query) => folded(query).match(/too[\s_]+(?:low|high)\b|\S+/g)?.map((term) => term.replace(/^too[\s_]+/, "too ")) ?? [];

// A term may lie anywhere in a name, but must begin a word of a verdict or a cause.
function hasTerm(event, term) {
  event.names ??= folded([labelOf(event.owner), nameOf(event), ...event.located_in].join("\n"));
  event.labels ??= folded(["", ...verdictsOf(event).map(spaced), ...event.causes].join(" "));
  return event.names.includes(term) || event.labels.includes(` ${term}`);
}

// An event in an open incident has its direction, even on a day that could not show it.
function verdictsOf(event) {
  const own = [event.verdict, ...event.directions];
  return [...own, isFlagged(event) || event.directions.length ? "flagged" : "", event.in_incident ? "incident" : ""];
}

function matching(advertisers, { q, verdict, cause, sort }) {
  const terms = termsOf(q);
  const matches = (event) =>
    (!verdict || verdictsOf(event).includes(verdict)) &&
    (!cause || event.causes.includes(cause)) &&
    terms.every((term) => hasTerm(event, term));
  const ordered = Object.hasOwn(ORDERS, sort) ? [...advertisers].sort(ORDERS[sort]) : advertisers;
  return ordered.map((row) => ({ row, events: row.events.filter(matches) })).filter(({ events }) => events.length);
}
