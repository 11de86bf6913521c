// The map's search box, which zooms to a node or a link and opens it in the inspector.

import { inspect } from "./inspector.js";
import { map } from "./map.js";
import { $ } from "./panels.js";

let lastQuery = null;
let matchIndex = 0;

/** Return `text` without case or accents. */
function normalize(text) {
  return text.normalize("NFD").replaceAll(/\p{M}/gu, "").toLowerCase();
}

/** Return the nodes and links that contain `query`: exact matches first, and then prefixes. */
function findElements(query) {
  const normalizedQuery = normalize(query.trim());
  const getRank = (name) => {
    const text = normalize(name);
    const tests = [name === query, text === normalizedQuery, text.startsWith(normalizedQuery), text.includes(normalizedQuery)];
    return tests.includes(true) ? tests.indexOf(true) : Infinity;
  };
  return [...map.nodes.values(), ...map.links.values()]
    .map((element) => ({ element, rank: Math.min(getRank(element.id), element.name ? getRank(element.name) : Infinity) }))
    .filter(({ rank }) => rank < Infinity)
    .sort((a, b) => a.rank - b.rank)
    .map(({ element }) => element);
}

/** Show the best match, or the next one if the query is the same as last time. */
function showNextMatch() {
  const query = $("map-query").value;
  if (!query.trim()) return;
  const matches = findElements(query);
  matchIndex = query === lastQuery ? (matchIndex + 1) % (matches.length || 1) : 0;
  lastQuery = query;
  const element = matches[matchIndex];
  const summary = matches.length > 1 ? `${matchIndex + 1} of ${matches.length}; Enter for the next` : "";
  $("map-matches").textContent = element ? summary : "No node or link on the map has that name.";
  $("map-matches").className = element ? "" : "refusal";
  if (!element) return;
  map.zoomTo(element);
  inspect(element);
}

$("map-search").onsubmit = (event) => {
  event.preventDefault();
  showNextMatch();
};
$("map-query").oninput = ({ inputType }) => {
  lastQuery = null;
  $("map-matches").textContent = "";
  // A choice from the list of suggestions has one of these types.
  if (inputType === undefined || inputType === "insertReplacementText") showNextMatch();
};
