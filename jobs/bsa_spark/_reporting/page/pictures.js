// The fleet's picture, and the picture of one event's days.
const compact = new Intl.NumberFormat("en", { notation: "compact" });
const clamp = (x, least, most) => Math.min(Math.max(x, least), most);
const textAt = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);

// `open` is called with the event that lies nearest to a click.
function drawFleet(data, open) {
  const [left, right, top, bottom, cell] = [44, 410, 8, 228, 4];
  // Counts and amounts cannot share the axis of sizes.
  const biased = data.events.filter((event) => event.bias !== null);
  const tested = biased.filter((event) => Boolean(event.is_amount) === data.drawsAmounts);
  const events = tested.filter((event) => event.benchmark_total >= 1);
  if (events.length < 2) return;
  const logs = events.map((event) => Math.log10(event.benchmark_total));
  const least = Math.floor(logs.reduce((a, b) => Math.min(a, b)));
  const most = Math.floor(logs.reduce((a, b) => Math.max(a, b))) + 1;
  const x = (log) => left + ((right - left) * (log - least)) / (most - least);
  const reach = [0.2, 0.5].find((limit) => events.every(({ bias }) => Math.abs(bias) <= limit)) ?? 1;
  const y = (bias) => (top + bottom) / 2 - (clamp(bias / reach, -1, 1) * (bottom - top)) / 2;

  // Where events of one verdict lie together, the most urgent stands for them.
  const points = new Map();
  events.forEach((event, at) => {
    const [cx, cy] = [x(logs[at]), y(event.bias)];
    const key = events.length > 2000 ? [Math.round(cx / cell), Math.round(cy / cell), event.verdict].join() : at;
    if (!points.has(key)) points.set(key, { event, cx: cx.toFixed(1), cy: cy.toFixed(1) });
  });
  const drawn = [...points.values()];
  const marks = [...drawn].reverse().sort((a, b) => isFlagged(a.event) - isFlagged(b.event)).map(({ event, cx, cy }) =>
    svg("circle", { cx, cy, r: isFlagged(event) ? 4 : 2.5, class: event.verdict, "data-link": linkTo(event) }));
  const ring = svg("circle", { class: "ring" });

  const edge = (side) => data.funnel.map((row) => `${x(clamp(row[0], least, most))},${y(row[side])}`);
  const powers = Array.from({ length: most - least + 1 }, (_, at) => least + at);
  const picture =
    svg("svg", { viewBox: "0 0 424 262", role: "group", "aria-label": "Each event’s bias against its benchmark" },
      svg("polygon", { class: "funnel", points: [...edge(1), ...edge(2).reverse()].join(" ") }),
      svg("path", { class: "axis", d: `M${left},${top}V${bottom}H${right}M${left},${y(0)}H${right}` }),
      [-1, -0.5, 0, 0.5, 1].map((part) => part * reach).map((bias) => textAt(left - 5, y(bias) + 4, "end", `${bias > 0 ? "+" : ""}${100 * bias}%`)),
      powers.map((power) => textAt(x(power), bottom + 15, "middle", compact.format(10 ** power))),
      textAt((left + right) / 2, bottom + 30, "middle", `${data.drawsAmounts ? "Value" : "Conversions"} in the benchmark`),
      marks, ring);

  // Where points coincide the first is taken, which is the most urgent.
  const nearest = ({ clientX, clientY }) => {
    const at = new DOMPoint(clientX, clientY).matrixTransform(picture.getScreenCTM().inverse());
    const distance = ({ cx, cy }) => Math.hypot(cx - at.x, cy - at.y);
    return drawn.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  };
  picture.addEventListener("pointermove", (pointer) => {
    const { event, cx, cy } = nearest(pointer);
    fill(ring, { cx, cy, r: 6 }, []);
    byId("pointed").textContent =
      `${[labelOf(event.owner), nameOf(event)].filter(Boolean).join(", ")}: ${spaced(event.verdict)}, with a bias of ${percent(event.bias)} for ${event.bias_days}.`;
  });
  // A click's own coordinates are whole pixels, and those of the press before it are exact.
  let pressed;
  picture.addEventListener("pointerdown", (pointer) => (pressed = nearest(pointer)));
  picture.addEventListener("click", (click) => open((pressed ?? nearest(click)).event));
  byId("scatter").append(picture,
    html("p", { class: "quiet lead" }, [...new Set(events.map((event) => event.verdict))].sort().flatMap((verdict) =>
      [html("span", { class: "key" }, html("i", { class: verdict }), spaced(verdict)), " "])));
  byId("undrawn").textContent = [
    points.size < events.length && "Events that lie together share a point, so the rare ones far out look commoner than they are.",
    events.some((event) => event.bias > 1) && "Points past 100% are drawn at the edge.",
    biased.length > tested.length && `It leaves out ${counted(biased.length - tested.length, "event")} measured in value.`,
    tested.length > events.length && `It leaves out ${counted(tested.length - events.length, "event")} with no benchmark of 1 or more.`,
  ].filter(Boolean).join(" ");
  byId("picture").hidden = false;
}

function drawDays(event, { days, z, heights: [zero, steps] }) {
  if (!event.points) return null;
  const [left, right, top, bottom] = [30, 254, 8, 76];
  const step = (right - left) / days.length;
  const x = (at) => (left + at * step).toFixed(1);
  const y = (ratio) => (bottom - (bottom - top) * clamp((ratio - event.bottom) / (event.top - event.bottom), 0, 1)).toFixed(1);
  // Each gives the days that have a value, as their places with their ratios.
  const [ratios, levels] = [0, days.length].map((first) =>
    days.map((_, at) => [at, event.points.charCodeAt(first + at) - zero]).filter(([, height]) => height >= 0)
      .map(([at, height]) => [at, event.bottom + ((event.top - event.bottom) * height) / steps]));
  const dots = (isSettled) =>
    ratios.filter(([at]) => at < event.first_provisional === isSettled).map(([at, ratio]) => `M${x(at + 0.5)},${y(ratio)}h0`).join("");
  const line = levels.map(([at, level], nth) => (levels[nth - 1]?.[0] === at - 1 ? "L" : "M") + `${x(at)},${y(level)}H${x(at + 1)}`);
  const margin = z * event.deviation;
  const band = levels.map(([at, level]) => `M${x(at)},${y(level * (1 + margin))}H${x(at + 1)}V${y(level * (1 - margin))}H${x(at)}z`);
  const shades = [...event.incidents, ...event.ofFleet].filter((each) => each.began).map(({ kind, began, ended }) => {
    const own = days.filter((day) => began <= day && day <= (ended ?? day));
    return own.length && svg("rect", { class: "during", x: x(days.indexOf(own[0])), y: top, width: own.length * step, height: bottom - top },
      svg("title", {}, spaced(kind)));
  });
  const isClear = (ratio) => ratio === 1 || Math.abs(y(ratio) - y(1)) > 10;
  return html("figure", {},
    svg("svg", { viewBox: "0 0 256 94", role: "img", "aria-label": "IPW over the benchmark on each day, with its level" },
      shades,
      svg("path", { class: "band", d: band.join("") }),
      svg("path", { class: "axis", d: `M${left},${top}V${bottom}M${left},${y(1)}H${right}` }),
      svg("path", { class: "level", d: line.join("") }),
      svg("path", { class: "dots settled", d: dots(true) }),
      ["dots provisional", "dots hollow"].map((name) => svg("path", { class: name, d: dots(false) })),
      [event.bottom, 1, event.top].filter(isClear).map((ratio) => textAt(left - 4, Number(y(ratio)) + 4, "end", compact.format(ratio))),
      textAt(left, 91, "start", days[0]),
      textAt(right, 91, "end", days.at(-1))));
}
