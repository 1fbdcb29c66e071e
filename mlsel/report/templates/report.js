const table = document.getElementById("model-table");
for (const heading of table.tHead.rows[0].cells) {
  heading.addEventListener("click", () => {
    const direction = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    const numeric = heading.classList.contains("number");
    const key = (row) => {
      const cell = row.cells[heading.cellIndex];
      return numeric ? cell.dataset.value : cell.textContent;
    };
    const rows = [...table.tBodies[0].rows].sort((first, second) => {
      const [a, b] = [key(first), key(second)];
      if (a === "" || b === "") return (a === "") - (b === ""); // blanks go last, either way
      return direction * (numeric ? a - b : a.localeCompare(b));
    });
    for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", direction > 0 ? "ascending" : "descending");
    table.tBodies[0].append(...rows);
  });
}

// Paper cannot be unfolded, so everything is opened for as long as the page prints.
let folded = [];
addEventListener("beforeprint", () => {
  folded.push(...document.querySelectorAll("details:not([open])"));
  for (const detail of folded) detail.open = true;
});
addEventListener("afterprint", () => {
  for (const detail of folded) detail.open = false;
  folded = [];
});
