"use strict";
// Draws the map from the page's data. All text goes in as text nodes, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const [map, details, controls] = ["map", "details", "controls"].map((id) => document.getElementById(id));
const FRAME = { left: 70, right: 770, top: 10, bottom: 470, strip: 430 };
const INKS = ["#1C3550", "#D9603B", "#2F6DB5", "#9A6BB3", "#1B6E3C", "#B98A00"];
const DASHES = ["", "7 4", "2 3"];
const STEPS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const view = { across: 0, up: data.axes.length > 1 ? 1 : null, at: data.axes.map((axis) => axis.focus) };
let cells = []; // The boxes that are drawn, with their places in the picture.
let kept = null; // The cell that is shown while the pointer is off the map.
let outline = null;

function add(parent, tag, attributes = {}, text = "") {
  const node = document.createElementNS(tag === "svg" ? map.namespaceURI : parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);
const short = (value) => String(Number(value.toPrecision(10)));

function ticks([low, high], whole) {
  const power = 10 ** Math.floor(Math.log10((high - low) / 8));
  const round = [1, 2, 5, 10].map((n) => n * power).find((size) => (high - low) / size <= 8);
  const step = whole ? Math.max(1, round) : round;
  const first = Math.ceil(low / step - 1e-9);
  return Array.from({ length: 9 }, (_, i) => (first + i) * step).filter((t) => t <= high + step * 1e-9);
}

function show(cell) {
  const box = cell ? cell.box : data.today;
  details.replaceChildren();
  add(details, "h2", {}, box.title);
  add(details, "p", {}, box.place);
  add(details, "p", { class: "quiet" }, box.about);
  add(details, "p", {}, box.message);
  const table = add(details, "table", { "aria-label": "Margins" });
  for (const [name, margin, text] of box.margins) {
    const row = add(table, "tr", { class: margin < 0 ? "short" : "" });
    add(row, "td", {}, name);
    add(row, "td", {}, text);
    add(add(row, "td"), "div", { style: `width: ${100 * Math.min(1, Math.abs(margin))}%` });
  }
  if (box.file) add(add(details, "p", { class: "quiet" }), "a", { href: box.file }, box.file);
  for (const name of ["x", "y", "width", "height"]) outline.setAttribute(name, cell ? cell[name] : 0);
}

function keep(cell) {
  kept = cell;
  if (cell) for (const other of cells) other.node.tabIndex = other === cell ? 0 : -1;
  show(cell);
}

// The cell across the middle of one side. A step of next to nothing finds the thinnest too.
function neighbour(cell, [right, down]) {
  const x = cell.x + (cell.width * (1 + right)) / 2 + (right || 0.5) * 1e-6;
  const y = cell.y + (cell.height * (1 + down)) / 2 + (down || 0.5) * 1e-6;
  return cells.find((c) => c.x <= x && x <= c.x + c.width && c.y <= y && y <= c.y + c.height);
}

function addCell(box, place) {
  const label = `${box.title}: ${box.place}`;
  const look = { class: `box ${box.verdict}`, fill: box.colour, role: "img", "aria-label": label, tabindex: -1 };
  const cell = { box, ...place, node: add(map, "rect", { ...place, ...look }) };
  cell.node.addEventListener("pointerenter", () => show(cell));
  cell.node.addEventListener("focus", () => keep(cell));
  cell.node.addEventListener("keydown", (event) => {
    if (event.key === "Escape") keep(null);
    if (!(event.key in STEPS)) return;
    event.preventDefault();
    neighbour(cell, STEPS[event.key])?.node.focus();
  });
  return cell;
}

// A cut on the face between two boxes takes the upper one.
function isCut(box) {
  return box.sides.every(([low, high], i) => {
    const within = low <= view.at[i] && (view.at[i] < high || high === data.axes[i].range[1]);
    return within || i === view.across || i === view.up;
  });
}

function draw() {
  map.replaceChildren();
  const [across, up] = [data.axes[view.across], data.axes[view.up]];
  const x = scale(across.range, FRAME.left, FRAME.right);
  const y = up ? scale(up.range, FRAME.bottom, FRAME.top) : () => (FRAME.strip + FRAME.bottom) / 2;
  const boxes = data.boxes.filter(isCut);
  cells = boxes.map((box) => {
    const [left, right] = box.sides[view.across].map(x);
    const [bottom, top] = up ? box.sides[view.up].map(y) : [FRAME.bottom, FRAME.strip];
    return addCell(box, { x: left, y: top, width: right - left, height: bottom - top });
  });
  for (const { mark } of data.axes.length < 3 ? boxes.filter((box) => box.mark) : []) {
    const d = `M${x(mark[view.across]) - 2.5} ${y(mark[view.up]) - 2.5}l5 5m0 -5l-5 5`;
    add(map, "path", { d, stroke: "#000", "stroke-width": 0.8 });
  }
  for (const tick of ticks(across.range, across.whole)) {
    add(map, "path", { d: `M${x(tick)} ${FRAME.bottom}v5`, stroke: "#000" });
    add(map, "text", { x: x(tick), y: FRAME.bottom + 19, "text-anchor": "middle" }, short(tick));
  }
  add(map, "text", { x: (FRAME.left + FRAME.right) / 2, y: 512, "text-anchor": "middle" }, across.name);
  if (up) drawUpAxis(up, y);
  else drawCurves(x);
  const star = drawToday(across.today.map(x), (up ?? across).today.map(y));
  outline = add(map, "rect", { id: "outline", fill: "none", stroke: "#000", "stroke-width": 2 });
  (neighbour(star, [0, 0]) ?? cells[0]).node.tabIndex = 0;
  keep(null);
}

function drawUpAxis(axis, y) {
  for (const tick of ticks(axis.range, axis.whole)) {
    add(map, "path", { d: `M${FRAME.left} ${y(tick)}h-5`, stroke: "#000" });
    add(map, "text", { x: FRAME.left - 8, y: y(tick) + 4, "text-anchor": "end" }, short(tick));
  }
  add(map, "text", { transform: "translate(13 240) rotate(-90)", "text-anchor": "middle" }, axis.name);
}

function drawToday([left, right], [bottom, top]) {
  const [x, y] = [(left + right) / 2, (top + bottom) / 2];
  if (FRAME.left <= x && x <= FRAME.right && FRAME.top <= y && y <= FRAME.bottom) {
    add(map, "path", { d: `M${left} ${top}H${right}V${bottom}H${left}z`, fill: "none", stroke: "#000" });
    const d = "M0 -11L2.6 -3.6 10.5 -3.4 4.2 1.4 6.5 8.9 0 4.4 -6.5 8.9 -4.2 1.4 -10.5 -3.4 -2.6 -3.6z";
    add(map, "path", { id: "star", d, transform: `translate(${x} ${y})`, stroke: "#fff" });
  }
  return { x, y, width: 0, height: 0 };
}

function drawCurves(x) {
  const least = data.curves.flatMap(([, points]) => points).reduce((a, [, m]) => Math.min(a, m ?? 0), 0);
  const axis = { name: "margin (%)", range: [100 * Math.max(least, -1) - 2, 102] };
  const y = scale(axis.range, FRAME.strip - 12, FRAME.top);
  drawUpAxis(axis, y);
  add(map, "path", { d: `M${FRAME.left} ${y(0)}H${FRAME.right}`, stroke: "#000" });
  data.curves.forEach(([name, points], i) => {
    const absent = (k) => (points[k]?.[1] ?? -Infinity) < -1;
    const steps = points.map(([at, m], k) => (absent(k) ? "" : `${absent(k - 1) ? "M" : "L"}${x(at)} ${y(100 * m)}h0`));
    const look = { fill: "none", stroke: INKS[i % 6], "stroke-width": 1.8, "stroke-dasharray": DASHES[Math.floor(i / 6) % 3] };
    add(map, "path", { class: "curve", d: steps.join(""), "stroke-linecap": "round", ...look });
    const item = add(document.getElementById("curves"), "li");
    add(add(item, "svg", { width: 30, height: 10 }), "path", { d: "M0 5h25", ...look });
    item.append(name);
  });
}

// With three values or more: which two are drawn, and where the others are cut.
function drawControls() {
  controls.replaceChildren();
  for (const [role, other, word] of [["across", "up", "Across "], ["up", "across", "Up "]]) {
    const select = add(add(controls, "label", {}, word), "select", { id: role });
    data.axes.forEach((axis, i) => add(select, "option", { value: i }, axis.name));
    select.value = view[role];
    select.addEventListener("change", () => {
      if (Number(select.value) === view[other]) view[other] = view[role];
      view[role] = Number(select.value);
      drawControls();
      draw();
      document.getElementById(role).focus();
    });
  }
  data.axes.forEach(({ name, whole, range: [low, high] }, i) => {
    if (i === view.across || i === view.up) return;
    const label = add(controls, "label", {}, `${name} `);
    const ends = whole ? { min: low + 0.5, max: high - 0.5, step: 1 } : { min: low, max: high, step: (high - low) / 200 };
    const slider = add(label, "input", { type: "range", ...ends, value: view.at[i] });
    const output = add(label, "output", {}, short(view.at[i]));
    slider.addEventListener("input", () => {
      view.at[i] = Number(slider.value);
      output.textContent = short(view.at[i]);
      draw();
    });
  });
}

map.addEventListener("pointerleave", () => show(kept));
if (data.axes.length > 2) drawControls();
draw();
