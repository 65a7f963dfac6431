// Searches and sorts the table of findings. Without it, the table shows every row.
"use strict";
const PAGE = 25;
const [table, search, kind, more, shown, controls] =
  ["table", "search", "kind", "more", "shown", "controls"].map((id) => document.getElementById(id));
const body = table.tBodies[0];
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase();
const rows = [...body.rows].map((row) => {
  // Of the explanation only the cause is searched, since its other words are in every row.
  const parts = [...[...row.cells].slice(0, 3), ...row.querySelectorAll("small")];
  return { row, text: folded(parts.map((part) => part.textContent).join(" ")) };
});
let most = PAGE;

function draw() {
  const words = folded(search.value).split(/\s+/);
  const found = rows.filter(({ row, text }) =>
    (!kind.value || row.dataset.kind === kind.value) && words.every((word) => text.includes(word)));
  body.replaceChildren(...found.slice(0, most).map(({ row }) => row));
  const unseen = found.slice(most).filter(({ row }) => row.dataset.kind === "flagged").length;
  const [some, all, flagged] = [body.rows.length, found.length, unseen].map((n) => n.toLocaleString("en"));
  shown.textContent = !found.length ? "No listed event matches."
    : `Showing ${some} of ${all}.` + (unseen ? ` The rest include ${flagged} flagged.` : "");
  more.hidden = found.length <= most;
}

function sortBy(heading) {
  const isNumber = heading.classList.contains("number");
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  const names = new Intl.Collator(undefined, { numeric: true });
  rows.sort((one, other) => {
    const [a, b] = [one, other].map(({ row }) => row.cells[heading.cellIndex]);
    if (!isNumber) return sign * names.compare(a.textContent, b.textContent);
    const [x, y] = [a, b].map((cell) => Number(cell.dataset.value));
    return isNaN(x) - isNaN(y) || sign * (x - y) || 0; // a row with no number goes last
  });
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  draw();
}

for (const button of table.tHead.querySelectorAll("button")) {
  button.addEventListener("click", () => sortBy(button.parentNode));
}
controls.addEventListener("input", () => { most = PAGE; draw(); });
more.addEventListener("click", () => { most *= 4; draw(); });
controls.hidden = false;
draw();
