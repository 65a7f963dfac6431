// The fleet's picture, and the picture of one event's days.
const compact = new Intl.NumberFormat("en", { notation: "compact" });
const clamp = (x, least, most) => Math.min(Math.max(x, least), most);
const textAt = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
const sizeOf = (event) => (event.span ? event.judged_benchmark_total : event.benchmark_total);

function drawFleet(data) {
  const [left, right, top, bottom, cell] = [44, 410, 8, 228, 4];
  // Counts and amounts cannot share the axis of sizes.
  const biased = data.events.filter((event) => event.bias !== null);
  const tested = biased.filter((event) => Boolean(event.is_amount) === data.drawsAmounts);
  const events = tested.filter((event) => sizeOf(event) >= 1);
  if (!events.length) return;
  const logs = events.map((event) => Math.log10(sizeOf(event)));
  const least = Math.floor(logs.reduce((a, b) => Math.min(a, b)));
  const most = Math.floor(logs.reduce((a, b) => Math.max(a, b))) + 1;
  const x = (log) => left + ((right - left) * (log - least)) / (most - least);
  const y = (bias) => (top + bottom) / 2 - (clamp(bias, -1, 1) * (bottom - top)) / 2;

  // Where events of one verdict lie together, the most urgent stands for them.
  const points = new Map();
  events.forEach((event, at) => {
    const [cx, cy] = [x(logs[at]), y(event.bias)];
    const key = events.length > 2000 ? [Math.round(cx / cell), Math.round(cy / cell), event.verdict].join() : at;
    if (!points.has(key)) points.set(key, { event, cx: cx.toFixed(1), cy: cy.toFixed(1) });
  });
  const marks = [...points.values()].reverse().sort((a, b) => isFlagged(a.event) - isFlagged(b.event)).map(({ event, cx, cy }) => {
    const said = `${[labelOf(event.owner), nameOf(event)].filter(Boolean).join(", ")}: ${spaced(event.verdict)}, with a bias of ${percent(event.bias)}.`;
    const dot = svg("circle", { cx, cy, r: isFlagged(event) ? 4 : 2.5 });
    const link = svg("a", { href: linkTo(event), class: event.verdict, tabindex: -1 }, svg("title", {}, said), dot);
    link.addEventListener("pointerenter", () => (byId("pointed").textContent = said));
    return link;
  });

  const edge = (side) => data.funnel.map((row) => `${x(clamp(row[0], least, most))},${y(row[side])}`);
  const powers = Array.from({ length: most - least + 1 }, (_, at) => least + at);
  byId("scatter").append(
    svg("svg", { viewBox: "0 0 424 262", role: "group", "aria-label": "Each event’s bias against its benchmark" },
      svg("polygon", { class: "funnel", points: [...edge(1), ...edge(2).reverse()].join(" ") }),
      svg("path", { class: "axis", d: `M${left},${top}V${bottom}H${right}M${left},${y(0)}H${right}` }),
      [-1, -0.5, 0, 0.5, 1].map((bias) => textAt(left - 5, y(bias) + 4, "end", `${bias > 0 ? "+" : ""}${100 * bias}%`)),
      powers.map((power) => textAt(x(power), bottom + 15, "middle", compact.format(10 ** power))),
      textAt((left + right) / 2, bottom + 30, "middle", `${data.drawsAmounts ? "Value" : "Conversions"} in the benchmark`),
      marks),
    html("p", { class: "quiet lead" }, [...new Set(events.map((event) => event.verdict))].sort().flatMap((verdict) =>
      [html("span", { class: "key" }, html("i", { class: verdict }), spaced(verdict)), " "])));
  byId("undrawn").textContent = [
    points.size < events.length && "Events that lie together share a point, so the rare ones far out look commoner than they are.",
    events.some((event) => event.bias > 1) && "Points past 100% are drawn at the edge.",
    biased.length > tested.length && `It leaves out ${counted(biased.length - tested.length, "event")} measured in value.`,
    tested.length > events.length && `It leaves out ${counted(tested.length - events.length, "event")} whose benchmark is under 1.`,
  ].filter(Boolean).join(" ");
  byId("picture").hidden = false;
}

function drawDays(event, { days, heights: [zero, steps] }) {
  if (!event.points) return null;
  const [left, right, top, bottom] = [40, 254, 6, 66];
  const step = (right - left) / days.length;
  const series = (first) => days.map((_, at) => {
    const height = event.points.charCodeAt(first + at) - zero;
    return height < 0 ? null : `${(left + (at + 0.5) * step).toFixed(1)},${(bottom - ((bottom - top) * height) / steps).toFixed(1)}`;
  });
  const line = series(0).map((point, at, all) => (point ? `${all[at - 1] ? "L" : "M"}${point}h0` : "")).join("");
  const dots = series(days.length).map((point) => (point ? `M${point}h0` : "")).join("");
  const settled = Number(event.points.slice(2 * days.length));
  return html("figure", {},
    svg("svg", { viewBox: "0 0 256 84", role: "img", "aria-label": "IPW and the benchmark on each day" },
      settled < days.length &&
        svg("rect", { class: "funnel", x: left + settled * step, y: top, width: (days.length - settled) * step, height: bottom - top }),
      svg("path", { class: "axis", d: `M${left},${top}V${bottom}H${right}` }),
      svg("path", { class: "ours", d: line }),
      svg("path", { class: "theirs", d: dots }),
      textAt(left - 4, top + 6, "end", compact.format(event.top)),
      textAt(left - 4, bottom, "end", compact.format(event.bottom)),
      textAt(left, 81, "start", days[0]),
      textAt(right, 81, "end", days.at(-1))));
}
