// Draws the charts, and makes the tables sort and filter. Without it, the tables show whole.
"use strict";

const MOST_ROWS_AT_FIRST = 25, FIRST_ROWS = 15, MORE_ROWS = 100, FEWEST_ROWS_TO_FILTER = 6;
const collator = new Intl.Collator("en", { numeric: true }); // so that line 9 comes before line 10

function drawChart(source) {
  const { data, layout } = JSON.parse(source.textContent);
  const isMap = layout.dragmode === "pan";
  Plotly.newPlot(source.previousElementSibling, data, layout, {
    responsive: true,
    scrollZoom: isMap,
    displaylogo: false,
    modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "resetScale2d", "toImage"]],
    ...(isMap && { displayModeBar: true }),
  });
}

function sorted(rows, column, isNumber, sign) {
  const keyed = rows.map((row) => {
    const text = row.cells[column].textContent;
    const key = isNumber ? Number(text.replaceAll(",", "").replace("inf", "Infinity")) : text;
    return { row, key, isEmpty: Number.isNaN(key) || text === "" };
  });
  const compare = isNumber ? (a, b) => (a > b) - (a < b) : collator.compare;
  keyed.sort((a, b) => a.isEmpty - b.isEmpty || sign * compare(a.key, b.key));
  return keyed.map(({ row }) => row);
}

function enliven(box) {
  const body = box.querySelector("tbody"), headers = [...box.querySelectorAll("th")];
  const given = [...body.rows];
  const textOf = (row) => [...row.cells].map((cell) => cell.textContent).join("\t").toLowerCase();
  const filter = document.createElement("input");
  const note = document.createElement("p"), more = document.createElement("button");
  let rows = given, shown = given.length <= MOST_ROWS_AT_FIRST ? given.length : FIRST_ROWS;

  function show() {
    const wanted = filter.value.trim().toLowerCase();
    const found = wanted ? rows.filter((row) => textOf(row).includes(wanted)) : rows;
    body.replaceChildren(...found.slice(0, shown));
    const count = `${body.rows.length} of ${found.length.toLocaleString("en")}`;
    note.replaceChildren(`${count} ${wanted ? "matching rows" : "rows"}`);
    if (found.length > shown) note.append(more);
    note.hidden = body.rows.length === given.length;
  }

  headers.forEach((header, column) => header.addEventListener("click", () => {
    const isNumber = header.classList.contains("number");
    const before = header.getAttribute("aria-sort");
    const descends = before ? before === "ascending" : isNumber;
    headers.forEach((other) => other.removeAttribute("aria-sort"));
    header.setAttribute("aria-sort", descends ? "descending" : "ascending");
    rows = sorted(given, column, isNumber, descends ? -1 : 1);
    show();
  }));
  Object.assign(filter, { type: "search", placeholder: "Filter", oninput: show });
  filter.setAttribute("aria-label", "Show only the rows that hold this text");
  more.textContent = "Show more";
  more.onclick = () => { shown += Math.max(shown, MORE_ROWS); show(); };
  note.className = "note";
  if (given.length >= FEWEST_ROWS_TO_FILTER) box.prepend(filter);
  box.append(note);
  show();
}

document.querySelectorAll(".table").forEach(enliven);
document.querySelectorAll(".chart + script").forEach(drawChart);
