import {drawMap, levelOf} from "./map.js";

const REFRESH_MS = 1000;
const BUSIEST = 6;

const byId = id => document.getElementById(id);
const sum = values => values.reduce((total, value) => total + value, 0);
const whole = value => Math.round(value).toLocaleString("en");

let state, previous;

// Names only ever become text nodes.
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

function row(className, texts, numbers) {
  return make("tr", className, ...texts.map(text => make("td", "", text)), ...numbers.map(text => make("td", "number", text)));
}

function messageRate() {
  const total = ({messages}) => sum([...Object.values(messages.sent), ...Object.values(messages.received)]);
  const seconds = state.uptime_seconds - previous?.uptime_seconds;
  return seconds > 0 ? whole((total(state) - total(previous)) / seconds) : "–";
}

function showFigures() {
  const share = (items, good) => `${items.filter(good).length}/${items.length}`;
  const figures = {
    "mode": state.mode,
    "switches": share(state.switches, sw => sw.connected),
    "links": share(state.links.filter(link => link.from < link.to), link => link.up),
    "labels": whole(state.trees.length),
    "flow entries": whole(sum(state.switches.map(sw => sw.flows))),
    "messages/s": messageRate(),
  };
  byId("figures").replaceChildren(...Object.entries(figures).flatMap(([name, value]) => [make("dt", "", name), make("dd", "", value)]));
}

function showLinks() {
  const busiest = state.links.filter(link => link.up).sort((a, b) => b.load - a.load).slice(0, BUSIEST);
  byId("links").replaceChildren(...busiest.map(link =>
    row(levelOf(link), [link.from, link.to], [link.mbps.toFixed(1), `${whole(100 * link.load)}%`])));
}

// The chosen label is kept in the address, so that a link can point at it.
const isChosen = tree => location.hash === `#${tree.label}`;

function showTrees() {
  const focused = document.activeElement?.dataset.label;
  const trees = state.trees.toSorted((a, b) => a.egress.localeCompare(b.egress) || a.class.localeCompare(b.class) || b.label - a.label);
  byId("labels").hidden = trees.length === 0;
  byId("trees").replaceChildren(...trees.map(tree => {
    const element = row(tree.phase + (isChosen(tree) ? " chosen" : ""), [tree.label, tree.egress, tree.class, tree.phase], [whole(tree.flows)]);
    const choose = () => location.replace(isChosen(tree) ? "#" : `#${tree.label}`);
    element.dataset.label = tree.label;
    element.tabIndex = 0;
    element.onpointerdown = choose; // a click would be lost if the row were replaced before its end
    element.onkeydown = event => { if (event.key === "Enter") choose(); };
    return element;
  }));
  if (focused) document.querySelector(`[data-label="${focused}"]`)?.focus({preventScroll: true});
}

function setStatus(className, text) {
  Object.assign(byId("status"), {className, textContent: text});
}

function show() {
  if (!state) return;
  byId("waiting").replaceChildren(...state.waiting.map(reason => make("li", "", reason)));
  showFigures();
  showLinks();
  showTrees();
  drawMap(byId("map"), state, state.trees.find(isChosen));
}

async function refresh() {
  setTimeout(refresh, REFRESH_MS);
  try {
    const response = await fetch("state.json", {signal: AbortSignal.timeout(5 * REFRESH_MS)});
    [previous, state] = [state, await response.json()];
  } catch {
    setStatus("lost", "the controller does not answer");
    return;
  }
  setStatus(state.ready ? "ready" : "", state.ready ? "ready" : "waiting");
  show();
}

addEventListener("hashchange", show);
addEventListener("resize", show);
refresh();
