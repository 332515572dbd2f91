import {layout} from "./layout.js";

const MARGIN = {x: 70, y: 44};
const LONGEST_NAME = 18;

let placed = {shape: "", points: []};

// Names only ever become text nodes.
function draw(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function positions(state, width, height) {
  const index = new Map(state.switches.map((sw, i) => [sw.name, i]));
  const edges = state.links.map(link => [index.get(link.from), index.get(link.to)]);
  const shape = JSON.stringify([index.size, edges]);
  if (shape !== placed.shape) placed = {shape, points: layout(index.size, edges)};
  return new Map(state.switches.map((sw, i) => [sw.name, {
    x: MARGIN.x + placed.points[i].x * (width - 2 * MARGIN.x),
    y: MARGIN.y + placed.points[i].y * (height - 2 * MARGIN.y),
  }]));
}

// along returns a function that finds a point from a share of the way, then pixels ahead and to the right.
function along(from, to) {
  const length = Math.hypot(to.x - from.x, to.y - from.y) || 1;
  const dx = (to.x - from.x) / length, dy = (to.y - from.y) / length;
  return (share, ahead, right) => {
    const distance = share * length + ahead;
    return `${from.x + dx * distance - dy * right},${from.y + dy * distance + dx * right}`;
  };
}

export const levelOf = link => link.up ? link.level : "down";

function drawLinks(links, at) {
  const taken = new Map(); // the width of the parallel links drawn so far
  return links.map(link => {
    const pair = JSON.stringify([link.from, link.to]);
    const width = 1.5 + 4 * Math.min(link.load, 1), inner = taken.get(pair) ?? 0.75;
    taken.set(pair, inner + width + 1.5);
    const point = along(at.get(link.from), at.get(link.to)), right = inner + width / 2;
    const load = link.up ? `${link.mbps.toFixed(1)} of ${link.capacity_mbps} Mbit/s` : "down";
    return draw("path", {class: `link ${levelOf(link)}`, "stroke-width": width, d: `M${point(0, 0, right)} L${point(1, 0, right)}`},
      draw("title", {}, `${link.from} port ${link.from_port} to ${link.to}: ${load}`));
  });
}

function drawHop(hop, at) {
  const point = along(at.get(hop.from), at.get(hop.to));
  const arrow = `M${point(0.5, -4, -7)} L${point(0.5, 5, 0)} L${point(0.5, -4, 7)}`;
  return draw("path", {class: "hop", d: `M${point(0, 0, 0)} L${point(1, 0, 0)} ${arrow}`});
}

function drawSwitch(sw, {x, y}, tree, showKind) {
  const classes = ["node", sw.pe && "pe", !sw.connected && "away", sw.name === tree?.egress && "egress"].filter(Boolean);
  const letters = [...sw.name];
  const name = letters.length > LONGEST_NAME ? letters.slice(0, LONGEST_NAME - 1).join("") + "…" : sw.name;
  return draw("g", {class: classes.join(" "), transform: `translate(${x},${y})`},
    sw.pe ? draw("rect", {x: -9, y: -9, width: 18, height: 18, rx: 3}) : draw("circle", {r: 8}),
    draw("text", {y: 25}, name),
    ...(showKind ? [draw("text", {class: "kind", y: 38}, sw.kind)] : []),
    draw("title", {}, `${sw.name} (${`${sw.kind} ${sw.dpid}`.trim()}): ${sw.connected ? `${sw.labels} labels, ${sw.flows} flows` : "not connected"}`));
}

// drawMap shows the network, and tree on top of it if there is one.
export function drawMap(svg, state, tree) {
  const at = positions(state, svg.clientWidth, svg.clientHeight);
  const mixed = state.switches.some(sw => sw.kind && sw.kind !== "pepswitch");
  svg.classList.toggle("showing-tree", Boolean(tree));
  svg.replaceChildren(
    ...drawLinks(state.links, at),
    ...(tree?.hops ?? []).map(hop => drawHop(hop, at)),
    ...state.switches.map(sw => drawSwitch(sw, at.get(sw.name), tree, mixed)));
}
