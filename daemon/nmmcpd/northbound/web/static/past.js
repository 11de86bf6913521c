// Switches between the live map and the map as it was at a version or a time.
// In the past, the body has the class "past", which hides every control that writes.

import { map } from "./map.js";
import { $, setPanelHtml } from "./panels.js";

const listeners = [];
let position = null;

/** Return the version or RFC 3339 time that is selected, as text, or null for the present. */
export function getPast() {
  return position;
}

/** Show the map at a version or an RFC 3339 time. Null returns to the present. */
export function showPast(at) {
  position = at === null ? null : String(at);
  // Writes are disabled at once, but enabled only when a live scene is on the screen.
  if (position !== null) setPastMode(true, "Loading the past\u2026");
  for (const listener of listeners) listener();
}

export function subscribeToPast(listener) {
  listeners.push(listener);
}

/** `past` is the scene's description of its position, or null for a live scene. */
export function showPastScene(past) {
  setPastMode(Boolean(past), past?.title ?? "");
  setPanelHtml("past-policy-list", past?.policies ?? "");
  if (!$("past-policy-list").querySelector("[aria-pressed]")) map.highlightPastPath([]);
  for (const [id, version] of [["past-earlier", past?.earlier_version], ["past-later", past?.later_version]]) {
    $(id).disabled = !Number.isInteger(version);
    $(id).onclick = () => showPast(version);
  }
}

function setPastMode(isPast, title) {
  document.body.classList.toggle("past", isPast);
  $("past-banner").hidden = $("past-policies").hidden = !isPast;
  if ($("past-title").textContent !== title) $("past-title").textContent = title;
}

$("past-request").onsubmit = (event) => {
  event.preventDefault();
  showPast(new Date($("past-time").valueAsNumber).toISOString());
};
$("past-time").valueAsNumber = Math.floor(Date.now() / 1000) * 1000;
$("past-exit").onclick = () => showPast(null);
$("past-policy-list").onclick = ({ target }) => {
  const button = target.closest("tr")?.querySelector("button");
  if (!button) return;
  $("past-policy-list").querySelector("[aria-pressed]")?.removeAttribute("aria-pressed");
  button.ariaPressed = "true";
  map.highlightPastPath(JSON.parse(button.dataset.links));
};
