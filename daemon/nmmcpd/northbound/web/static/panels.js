// What the panels share: setting their content, and highlighting the selected row on the map.

import { map } from "./map.js";

export const $ = (id) => document.getElementById(id);
export const getInputValue = (id) => $(id).value.trim() || null;
const lastValues = new Map();
let selection = null; // The panel and name of the selected row.
const defaultHighlights = { policy: null, route: null }; // The first applies if no row is selected.

/** Store `value` under `id`, and return whether it differs from the previous one. */
export function recordChange(id, value) {
  const previous = lastValues.get(id);
  lastValues.set(id, value);
  return previous !== value;
}

/** The daemon has escaped every name in `html`. */
export function setPanelHtml(id, html) {
  $(id).classList.remove("waiting");
  if (!recordChange(id, html)) return;
  const scrollTop = $(id).querySelector(".scroll")?.scrollTop ?? 0;
  const focusedText = $(id).contains(document.activeElement) && document.activeElement.textContent;
  $(id).innerHTML = html;
  $(id).querySelector(".scroll")?.scrollTo(0, scrollTop);
  if (focusedText) findButton({ panel: id, name: focusedText })?.focus({ preventScroll: true });
}

export function setDefaultHighlight(kind, view) {
  defaultHighlights[kind] = view;
  updateHighlight();
}

/** Clear the selection, or with `panel` only a selection in that panel. */
export function clearSelection(panel = selection?.panel) {
  if (selection?.panel === panel) selection = null;
}

/** Select a row of `panel`, unless the user has since selected one in another panel. */
export function select(panel, name) {
  if (!selection || selection.panel === panel) selection = { panel, name };
}

export function updateHighlight() {
  for (const element of document.querySelectorAll(".picked")) element.classList.remove("picked");
  const button = selection && findButton(selection);
  if (!button) {
    const { links = [], dotted = [], miss } = defaultHighlights.policy ?? defaultHighlights.route ?? {};
    return miss ? map.highlight([], links) : map.highlight(links, dotted);
  }
  button.closest("tr").classList.add("picked");
  for (const point of $(selection.panel).querySelectorAll(".point")) {
    point.classList.toggle("picked", getRowName(point) === selection.name);
  }
  map.highlight(JSON.parse(button.dataset.links), JSON.parse(button.dataset.dotted ?? "[]"));
}

/** A click selects a row, and a second click clears it. `onSelect` gets its name, or null. */
export function makeSelectable(panel, onSelect = () => {}) {
  $(panel).onclick = ({ target }) => {
    const name = getRowName(target);
    if (name === undefined) return;
    selection = selection?.panel === panel && selection.name === name ? null : { panel, name };
    onSelect(selection && name);
    updateHighlight();
  };
}

function findButton({ panel, name }) {
  return [...$(panel).querySelectorAll("button")].find((button) => button.textContent === name);
}

/** Return the name of the row or chart point that contains `element`. */
function getRowName(element) {
  if (element.matches(".point")) return element.textContent.split(":")[0];
  return element.closest("tr")?.querySelector("button")?.textContent;
}
