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
    ...own("ipw_total", "benchmark_total", "benchmark_note", "best_total", "best_total_lower", "best_total_upper", "verdict"),
    verdict_period: (event) => event.period,
    verdict_days: (event) => event.days,
    ...own("bias", "bias_lower", "bias_upper", "evalue_period", "evalue", "evalue_lower", "evalue_upper"),
    cause: (event) => event.causes.join("; "),
    explanation: (event) => event.said,
    is_amount: (event) => String(Boolean(event.is_amount)),
    located_in: (event) => event.located_in.join("; "),
  };
  const rows = [Object.keys(columns), ...events.map((event) => Object.values(columns).map((cell) => cell(event)))];
  const lines = rows.map((row) => `${row.map(csvCell).join(",")}\r\n`);
  // Without the byte order mark, Excel does not read UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  html("a", { href, download: "events.csv" }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
