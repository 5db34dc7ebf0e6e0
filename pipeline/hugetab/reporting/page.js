"use strict";

for (const graph of document.querySelectorAll(".graph")) {
  const all = (selector) => [...graph.querySelectorAll(selector)];
  const [search, slider] = all(".controls input");
  const [nodes, marks, rows] = [all(".node"), all("[data-edge]"), all(".edges > details")];
  const names = nodes.map((node) => node.querySelector("title").textContent);
  const ends = rows.map((row) => row.dataset.ends.split(" ").map(Number));

  function filter() {
    const wanted = search.value.trim().toLowerCase();
    const exact = names.some((name) => name.toLowerCase() === wanted);
    const found = names.map((name) => wanted !== "" && (exact ? name.toLowerCase() === wanted : name.toLowerCase().includes(wanted)));
    const shown = ends.map((pair, k) => k < slider.value && (!wanted || pair.some((v) => found[v])));
    const near = new Set(ends.filter((_, k) => shown[k]).flat());
    rows.forEach((row, k) => (row.hidden = !shown[k]));
    marks.forEach((mark) => mark.toggleAttribute("hidden", !shown[mark.dataset.edge]));
    nodes.forEach((node, v) => {
      node.classList.toggle("found", found[v]);
      node.classList.toggle("far", wanted !== "" && !found[v] && !near.has(v));
    });
    const weakest = rows[slider.value - 1].querySelector("summary span").textContent;
    graph.querySelector("output").value =
      wanted && !found.includes(true) ? "No variable has that in its name" : `${shown.filter(Boolean).length} of ${rows.length} edges, of strength ${weakest} or more`;
    return nodes[found.indexOf(true)];
  }

  function reveal(node) {
    const canvas = node.closest(".canvas");
    const zoom = canvas.parentNode.querySelector(".zoom:not(.narrow)");
    if (zoom) zoom.checked = true;
    const [box, frame] = [node.getBoundingClientRect(), canvas.getBoundingClientRect()];
    canvas.scrollBy(box.x - frame.x - frame.width / 2, box.y - frame.y - frame.height / 2);
  }

  search.addEventListener("input", () => {
    const node = filter();
    if (node) reveal(node);
  });
  slider.addEventListener("input", filter);
  nodes.forEach((node, v) =>
    node.addEventListener("click", () => {
      search.value = search.value === names[v] ? "" : names[v];
      filter();
    }),
  );
  marks.forEach((mark) =>
    mark.addEventListener("click", (event) => {
      event.preventDefault();
      const row = rows[mark.dataset.edge];
      rows.forEach((other) => (other.open = other === row));
      marks.forEach((other) => other.classList.toggle("chosen", other.dataset.edge === mark.dataset.edge));
      row.querySelector("summary").focus({ preventScroll: true });
      row.scrollIntoView({ block: "nearest" });
    }),
  );
  graph.querySelector(".controls").hidden = false;
  filter();
}

addEventListener("beforeprint", () => document.querySelectorAll(".notices, .more").forEach((part) => (part.open = true)));
