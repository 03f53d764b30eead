// A click on a heading sorts by that column. A cell's data-value is its number; empty cells go last.
for (const heading of document.querySelectorAll("thead th")) {
  const button = document.createElement("button");
  button.append(...heading.childNodes);
  heading.append(button);
  heading.addEventListener("click", () => {
    const table = heading.closest("table");
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const key = (row) => {
      const cell = row.cells[heading.cellIndex];
      return "value" in cell.dataset ? Number(cell.dataset.value) : cell.textContent.trim();
    };
    const keyed = [...table.tBodies[0].rows].map((row) => [key(row), row]);
    keyed.sort(([a], [b]) => {
      if (a === "" || b === "") return (a === "") - (b === "");
      return sign * (typeof a === "number" ? a - b : a.localeCompare(b));
    });
    table.tBodies[0].append(...keyed.map(([, row]) => row));
    table.classList.add("sorted");
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  });
}

// A phone has no room for the columns, so page.css shows each cell's heading beside it.
for (const table of document.querySelectorAll("table")) {
  for (const cell of table.querySelectorAll("td")) {
    cell.dataset.heading = table.tHead.rows[0].cells[cell.cellIndex].textContent;
  }
  table.classList.add("labelled");
}
