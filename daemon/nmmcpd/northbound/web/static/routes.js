// Turns the form into route searches, and reserves the path that the Route panel shows.

import { runWrite, showOutcome, showRefusal } from "./actions.js";
import { map } from "./map.js";
import { $, clearSelection, makeSelectable, select, setDefaultHighlight, setPanelHtml } from "./panels.js";
import { openPolicy } from "./policies.js";
import { createUpdater } from "./updater.js";

const PLACEHOLDERS = new Map([["delay", "e.g. 20ms"], ["jitter", "e.g. 2ms"], ["loss", "e.g. 0.1%"]]);
const NO_REQUEST = { html: "<p>Click two nodes on the map, or type their names.</p>" };
const output = $("reserve-outcome");

let request = null; // The submitted options of `route`, which are sent again on each change.
let reservedName = null; // After a reservation, the Route panel shows that policy instead.
let best = null; // The view that answers `request`. Null while it is awaited.
let frontRoutes = []; // A view for each row of the trade-off.
let picked = null; // The one of them that the user has selected.

const getShownRoute = () => picked ?? best;

function getRouteRequest() {
  if (reservedName) return { view: "reservation", options: { name: reservedName } };
  return request && { view: "route", options: request };
}

function getFrontRequest() {
  if (!request || reservedName || !best?.found || !$("trade-off").open) return null;
  const { minimize, ...constraints } = request;
  return { view: "pareto", options: { ...constraints, metrics: [$("x").value, $("y").value] } };
}

const updateRoute = createUpdater("route", getRouteRequest, {
  idle: NO_REQUEST,
  render(view) {
    if (reservedName && view.error && !view.isTransient) return submit(); // It has been released.
    best = view;
    showRoute();
    updateFront();
  },
});
const updateFront = createUpdater("pareto", getFrontRequest, {
  show({ routes = [] }) {
    frontRoutes = routes;
    // The rows may have been renumbered, so the selection follows its links.
    const index = routes.findIndex(({ links }) => JSON.stringify(links) === JSON.stringify(picked?.links));
    picked = routes[index] ?? null;
    if (picked) select("pareto", String(index + 1));
    else clearSelection("pareto");
    showRoute();
  },
});
const updatePlanes = createUpdater("plane", () => ({ view: "planes", options: {} }), {
  render({ html, error }) {
    if (error) return;
    const selected = $("plane").value;
    setPanelHtml("plane", html);
    $("plane-field").hidden = !html;
    if ([...$("plane").options].some(({ value }) => value === selected)) $("plane").value = selected;
    else if (selected) submit();
  },
});

function showRoute() {
  const route = getShownRoute();
  $("reserving").hidden = !route?.found;
  if (!route) return;
  setPanelHtml("route", route.html);
  setDefaultHighlight("route", route);
}

export function updateRoutes() {
  updatePlanes();
  updateRoute();
}

export function showMetrics(metrics) {
  const inputs = [...$("bounds").querySelectorAll("input")];
  const enteredBounds = new Map(inputs.map((input) => [input.name, input.value]));
  const fields = metrics.map((metric) => {
    const [label, input] = ["label", "input"].map((tagName) => document.createElement(tagName));
    input.name = `max.${metric}`;
    input.value = enteredBounds.get(input.name) ?? "";
    input.placeholder = PLACEHOLDERS.get(metric) ?? "any";
    label.append(`Max ${metric}`, input);
    return label;
  });
  $("bounds").replaceChildren(...fields);
  const x = metrics.includes("delay") ? "delay" : metrics[0];
  const y = metrics.find((metric) => metric !== x) ?? x;
  for (const [id, defaultMetric] of Object.entries({ minimize: x, x, y })) {
    // An empty network has only hops, which is then no choice of the user's.
    const selected = $(id).length > (id === "minimize" ? 2 : 1) ? $(id).value : null;
    $(id).replaceChildren(...metrics.map((metric) => new Option(metric, metric)));
    if (id === "minimize") $(id).append(new Option("default", ""));
    $(id).value = selected === "" || metrics.includes(selected) ? selected : defaultMetric;
  }
}

function readNode(id) {
  const { value } = $(id);
  return map.nodes.has(value) ? value : value.trim();
}

/** Return the id of the node that `text` names by its id or its host name. */
function findNodeId(text) {
  return map.nodes.has(text) ? text : [...map.nodes.values()].find(({ name }) => name === text)?.id;
}

/** Return the host name of a node, unless that could mean another node. */
function getUniqueName(nodeId) {
  const { name } = map.nodes.get(nodeId);
  const isAmbiguous = [...map.nodes.values()].some(
    (node) => node.id !== nodeId && (node.id === name || node.name?.toLowerCase() === name?.toLowerCase()),
  );
  return name && name === name.trim() && !isAmbiguous ? name : nodeId;
}

function readRequest() {
  const [src, dst] = ["src", "dst"].map(readNode);
  if (!src || !dst) return null;
  const bounds = [...$("bounds").querySelectorAll("input")]
    .filter((input) => input.value.trim())
    .map((input) => [input.name.slice("max.".length), input.value]);
  const bandwidth = $("bandwidth").value.trim() || null;
  const plane = new URLSearchParams($("plane").value);
  return {
    src,
    dst,
    bandwidth,
    bounds: Object.fromEntries(bounds),
    minimize: $("minimize").value || null,
    dataplane: plane.get("dataplane"),
    flex_algorithm: Number(plane.get("flex_algorithm")) || null,
    single_branch: plane.size && bandwidth ? true : null, // As `reserve` implies.
  };
}

function setRequest(newRequest, newReservedName) {
  request = newRequest;
  reservedName = newReservedName;
  best = picked = null;
  frontRoutes = [];
  clearSelection();
  showRoute();
  if (request) for (const id of ["route", "pareto"]) $(id).classList.add("waiting");
  updateRoute();
  updateFront();
}

function submit() {
  showOutcome(output);
  openPolicy(null);
  map.markEnds(["src", "dst"].map((id) => findNodeId(readNode(id))));
  setRequest(readRequest(), null);
}

async function reserve() {
  const route = getShownRoute();
  const name = $("reserve-name").value.trim();
  if (!route?.found) return;
  if (!name) {
    $("reserve-name").focus();
    return showRefusal(output, "the policy needs a name");
  }
  const reservedRequest = request;
  const { result } = await runWrite($("reserve"), output, "api/v1/reserve", { ...request, name, links: route.links });
  if (!result) return updateRoute();
  if (result.status !== "found") return showRefusal(output, result.reason);
  showOutcome(output, "success", `Reserved ${name} in version ${result.version}. Press Find for a new search.`);
  $("reserve-name").value = "";
  if (request === reservedRequest) setRequest(request, name);
}

makeSelectable("pareto", (rowName) => {
  picked = frontRoutes[rowName - 1] ?? null;
  showRoute();
});
map.addEventListener("pick", ({ detail: nodeId }) => {
  const name = getUniqueName(nodeId);
  const isDestination = $("src").value && !$("dst").value;
  [$("src").value, $("dst").value] = isDestination ? [$("src").value, name] : [name, ""];
  submit();
});
for (const [id, handle] of Object.entries({ request: submit, reserving: reserve })) {
  $(id).onsubmit = (event) => {
    event.preventDefault();
    handle();
  };
}
$("request").onchange = ({ target }) => {
  // A flexible algorithm has its own metric.
  if (target === $("plane") && target.value.includes("flex_algorithm")) $("minimize").value = "";
  if (JSON.stringify(readRequest()) !== JSON.stringify(request) || !request) submit();
};
$("x").onchange = $("y").onchange = $("trade-off").ontoggle = updateFront;
