"use strict";
// The page is complete without this script, which adds sorting, searching, tabs and tooltips.
// It holds no data: it reads names from the tables and writes them only as text.
document.documentElement.classList.add("scripted");

const collator = new Intl.Collator(undefined, { numeric: true });

function sortKey(cell) {
  return parseFloat(cell.dataset.key ?? cell.textContent.replaceAll(",", ""));
}

function sortBy(heading) {
  const table = heading.closest("table");
  const reversed = { ascending: "descending", descending: "ascending" };
  const order = reversed[heading.getAttribute("aria-sort")] ?? heading.dataset.first;
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", order);
  const sign = order === "ascending" ? 1 : -1;
  const rows = [...table.tBodies[0].rows].sort((first, second) => {
    const cells = [first, second].map((row) => row.cells[heading.cellIndex]);
    if (!heading.classList.contains("number")) return sign * collator.compare(...cells.map((cell) => cell.textContent));
    const [a, b] = cells.map(sortKey);
    return isNaN(a) - isNaN(b) || sign * (a - b) || 0; // missing values go last in either order
  });
  table.tBodies[0].append(...rows);
}

function filter(listing, query) {
  const wanted = query.trim().toLowerCase();
  const rows = [...listing.querySelector("tbody").rows];
  for (const row of rows) {
    row.hidden = ![...row.querySelectorAll(".name, .word")].some((cell) => cell.textContent.toLowerCase().includes(wanted));
  }
  listing.querySelector("output").value = wanted ? `${rows.filter((row) => !row.hidden).length} of ${rows.length}` : "";
}

for (const listing of document.querySelectorAll(".listing")) {
  for (const heading of listing.querySelectorAll("thead th")) heading.addEventListener("click", () => sortBy(heading));
  listing.querySelector("input")?.addEventListener("input", (event) => filter(listing, event.target.value));
}

for (const list of document.querySelectorAll(".tabs")) {
  const tabs = [...list.children];
  const show = (chosen) => {
    for (const tab of tabs) {
      tab.setAttribute("aria-selected", tab === chosen);
      document.getElementById(tab.getAttribute("aria-controls")).classList.toggle("behind", tab !== chosen);
    }
  };
  for (const tab of tabs) tab.addEventListener("click", () => show(tab));
  show(tabs[0]);
}

const tooltip = document.querySelector(".tooltip");

function hideTooltip() {
  tooltip.hidden = true;
  for (const dot of document.querySelectorAll("circle.pointed")) dot.classList.remove("pointed");
}

function nearestDot(frame, event) {
  let nearest = null;
  let least = event.pointerType === "touch" ? 28 : 14;
  for (const dot of frame.querySelectorAll("circle")) {
    const box = dot.getBoundingClientRect();
    const distance = Math.hypot(box.x + box.width / 2 - event.clientX, box.y + box.height / 2 - event.clientY);
    if (distance <= least) [nearest, least] = [dot, distance];
  }
  return nearest;
}

function showTooltip(event) {
  hideTooltip();
  const dot = nearestDot(event.currentTarget, event);
  if (!dot) return;
  const test = dot.closest(".test");
  const rank = `[data-rank="${dot.dataset.rank}"]`;
  const { cells } = test.querySelector(`tr${rank}`);
  const headings = test.querySelectorAll("thead th");
  tooltip.replaceChildren(...[1, 2, 3, 4].map((column) => {
    const line = document.createElement("div");
    line.textContent = (column > 1 ? `${headings[column].textContent}: ` : "") + cells[column].textContent;
    return line;
  }));
  for (const same of test.querySelectorAll(`circle${rank}`)) same.classList.add("pointed");
  tooltip.style.left = "0";
  tooltip.hidden = false;
  const box = dot.getBoundingClientRect();
  const rightmost = document.documentElement.clientWidth - tooltip.offsetWidth - 8;
  const above = box.top - tooltip.offsetHeight - 8;
  tooltip.style.left = `${scrollX + Math.max(8, Math.min(box.x - tooltip.offsetWidth / 2, rightmost))}px`;
  tooltip.style.top = `${scrollY + (above > 0 ? above : box.bottom + 12)}px`;
}

document.addEventListener("pointerdown", hideTooltip, { capture: true });
for (const frame of document.querySelectorAll(".test .frame")) {
  frame.addEventListener("pointermove", showTooltip);
  frame.addEventListener("pointerdown", showTooltip);
  frame.addEventListener("pointerleave", (event) => event.pointerType === "touch" || hideTooltip());
}
