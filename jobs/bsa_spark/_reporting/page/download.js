// The matching events as CSV. Text is quoted, and never starts a formula.
function csvCell(value) {
  if (typeof value === "number") return Math.abs(value) > HUGE ? "" : String(value);
  if (!value) return "";
  const isFormula = /^[\t\r]|^\s*[=+\-@＝＋－＠]/.test(value);
  return `"${isFormula ? "'" : ""}${value.replaceAll('"', '""')}"`;
}

function download(events, [first, last]) {
  const own = (...names) => Object.fromEntries(names.map((name) => [name, (event) => event[name]]));
  const columns = {
    advertiser: (event) => event.owner.id,
    advertiser_name: (event) => event.owner.name,
    ...own("segment", "event"),
    first_period: () => first,
    last_period: () => last,
    ...own("ipw_total", "best_total", "best_total_lower", "best_total_upper", "verdict"),
    ...own("bias_days", "compared_ipw", "compared_total", "compared_with", "bias", "bias_lower", "bias_upper"),
    ...own("at_stake_days", "at_stake"),
    incident_id: (event) => [...event.incidents, ...event.ofFleet].map(({ id }) => id).join("; "),
    incident: (event) => [...event.incidents, ...event.ofFleet].map(({ kind, began, ended }) =>
      spaced(kind) + (!began ? "" : ended ? ` from ${began} to ${ended}` : ` since ${began}`)).join("; "),
    located_in: (event) => [...new Set(event.incidents.map((each) => each.located_in).filter(Boolean))].join("; "),
    cause: (event) => event.causes.join("; "),
    ...own("next_step", "evalue_period", "evalue", "evalue_lower", "evalue_upper"),
    explanation: (event) => event.said,
    is_amount: (event) => String(Boolean(event.is_amount)),
  };
  const rows = [Object.keys(columns), ...events.map((event) => Object.values(columns).map((cell) => cell(event)))];
  const lines = rows.map((row) => `${row.map(csvCell).join(",")}\r\n`);
  // Without the byte order mark, Excel does not read UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  html("a", { href, download: "events.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
