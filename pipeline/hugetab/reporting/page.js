"use strict";

const REACH = 14; // pixels from a line within which a click chooses it

function distance(point, corners) {
  const toSegment = (start, end) => {
    const [x, y, dx, dy] = [point.x - start.x, point.y - start.y, end.x - start.x, end.y - start.y];
    const along = Math.max(0, Math.min(1, (x * dx + y * dy) / (dx * dx + dy * dy || 1)));
    return Math.hypot(x - along * dx, y - along * dy);
  };
  return Math.min(...corners.slice(1).map((end, k) => toSegment(corners[k], end)));
}

for (const graph of document.querySelectorAll(".graph")) {
  const all = (selector) => [...graph.querySelectorAll(selector)];
  const [search, slider] = all(".controls input");
  const [nodes, marks, rows] = [all(".node"), all("[data-edge]"), all(".edges > details")];
  const names = nodes.map((node) => node.querySelector("title").textContent);
  const ends = rows.map((row) => row.dataset.ends.split(" ").map(Number));
  const network = graph.querySelector(".network");
  let found = [];
  let matching = [];

  function filter() {
    const shown = new Set(matching.slice(0, slider.value));
    const near = new Set([...shown].flatMap((k) => ends[k]));
    const isSearch = search.value.trim() !== "";
    rows.forEach((row, k) => (row.hidden = !shown.has(k)));
    marks.forEach((mark) => mark.toggleAttribute("hidden", !shown.has(Number(mark.dataset.edge))));
    nodes.forEach((node, v) => {
      node.classList.toggle("found", found[v]);
      node.classList.toggle("far", isSearch && !found[v] && !near.has(v));
    });
    const weakest = rows[[...shown].at(-1)]?.querySelector("summary span").textContent;
    const none = found.includes(true) ? "That variable has no edge" : "No variable has that in its name";
    graph.querySelector("output").value = weakest ? `${shown.size} of ${matching.length} edges, of strength ${weakest} or more` : none;
  }

  // The slider then runs over the edges that were found.
  function find() {
    const wanted = search.value.trim().toLowerCase();
    const exact = names.some((name) => name.toLowerCase() === wanted);
    found = names.map((name) => wanted !== "" && (exact ? name.toLowerCase() === wanted : name.toLowerCase().includes(wanted)));
    matching = [...ends.keys()].filter((k) => !wanted || ends[k].some((v) => found[v]));
    slider.value = slider.max = Math.max(matching.length, 1);
    filter();
    return nodes[found.indexOf(true)];
  }

  function nearest(event) {
    if (event.target.closest(".node")) return null;
    const scale = network.getScreenCTM();
    const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(scale.inverse());
    let [best, least] = [null, REACH / scale.a];
    for (const line of network.querySelectorAll("a:not([hidden]) polyline")) {
      const away = distance(point, [...line.points]);
      if (away <= least) [best, least] = [line.parentNode, away];
    }
    return best;
  }

  function open(mark) {
    const row = rows[mark.dataset.edge];
    rows.forEach((other) => (other.open = other === row));
    marks.forEach((other) => other.classList.toggle("chosen", other.dataset.edge === mark.dataset.edge));
    row.querySelector("summary").focus({ preventScroll: true });
    row.scrollIntoView({ block: "nearest" });
  }

  function reveal(node) {
    const canvas = node.closest(".canvas");
    const zoom = canvas.parentNode.querySelector(".zoom:not(.narrow)");
    if (zoom) zoom.checked = true;
    const [box, frame] = [node.getBoundingClientRect(), canvas.getBoundingClientRect()];
    canvas.scrollBy(box.x - frame.x - frame.width / 2, box.y - frame.y - frame.height / 2);
  }

  search.addEventListener("input", () => {
    const node = find();
    if (node) reveal(node);
  });
  slider.addEventListener("input", filter);
  nodes.forEach((node, v) =>
    node.addEventListener("click", () => {
      search.value = search.value === names[v] ? "" : names[v];
      find();
    }),
  );
  all(".canvas svg").forEach((picture) =>
    picture.addEventListener("click", (event) => {
      event.preventDefault();
      const mark = picture === network ? nearest(event) : event.target.closest("[data-edge]");
      if (mark) open(mark);
    }),
  );
  network.addEventListener("mousemove", (event) => {
    network.querySelector(".near")?.classList.remove("near");
    nearest(event)?.classList.add("near");
  });
  graph.querySelector(".controls").hidden = false;
  find();
}

for (const table of document.querySelectorAll(".table.long")) {
  const [search, rows] = [table.querySelector("input"), [...table.querySelectorAll("tbody tr")]];
  const labels = rows.map((row) => [...row.querySelectorAll("td:not(.n)")].map((cell) => cell.textContent).join(" ").toLowerCase());

  // A word matches from its start, so that "male" does not find "female".
  function filter() {
    const words = search.value.toLowerCase().split(/\s+/).filter(Boolean);
    const has = (label, word) => label.split(word).slice(0, -1).some((before) => !/[a-z0-9]$/.test(before));
    rows.forEach((row, k) => (row.hidden = !words.every((word) => has(labels[k], word))));
    table.querySelector("output").value = `${rows.filter((row) => !row.hidden).length} of ${rows.length} rows`;
  }

  search.addEventListener("input", filter);
  table.querySelector(".controls").hidden = false;
  filter();
}

addEventListener("beforeprint", () => document.querySelectorAll(".notices, .more").forEach((part) => (part.open = true)));
