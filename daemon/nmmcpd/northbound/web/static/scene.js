// Fetches the scene, and shows it on the map and in the panels beside it.

import { fetchWithToken } from "./api.js";
import "./find.js";
import { ZOOM_STEP } from "./gestures.js";
import { setInspectedScene } from "./inspector.js";
import { showLoads, updateAges } from "./loads.js";
import { map } from "./map.js";
import { $ } from "./panels.js";
import { getPast, showPastScene, subscribeToPast } from "./past.js";
import { showTraffic } from "./traffic.js";

const TIMEOUT_MS = 30000;
const NO_MAP = { width: 1, height: 1, nodes: [], links: [] };

const stateListeners = [];
let selectedLoad = null; // Until the user selects a load, the daemon does.
let shown = {}; // The scene on the screen.
let requestCount = 0;
let shownRequestNumber = 0;

/** Call `listener` with each scene that has a new version or plan, but not with those of the past. */
export function subscribeToState(listener) {
  stateListeners.push(listener);
}

/** Fetch and show the scene, and return the Response. `init` is as for `fetchWithToken`. */
export async function refreshScene(init = { timeoutMs: TIMEOUT_MS }) {
  const requestNumber = ++requestCount;
  const options = { load: selectedLoad, at: getPast(), etag: shown.etag, map_etag: shown.map_etag };
  const query = new URLSearchParams(Object.entries(options).filter(([, value]) => value));
  const response = await fetchWithToken(`view/scene?${query}`, init);
  const scene = response.status === 200 && (await response.json());
  const isCurrent = options.load === selectedLoad && options.at === getPast() && requestNumber > shownRequestNumber;
  // A button that is replaced while it is pressed gets no click, so the next poll shows the scene.
  const isPressed = document.querySelector(":is(#busiest, #element, #congestion) :is(button, tr):active");
  // The daemon omits the geometry that was on the screen when the request was sent.
  if (scene && isCurrent && !isPressed && ("map" in scene || scene.map_etag === shown.map_etag)) {
    shownRequestNumber = requestNumber;
    showScene(scene, options.at);
  }
  if (response.ok) updateAges(response);
  return response;
}

function showScene(scene, at) {
  const isNewState = scene.state_tag !== shown.state_tag;
  shown = scene;
  for (const id of ["headline", "note"]) $(id).textContent = scene[id];
  showPastScene(scene.past);
  if ("map" in scene) map.show(scene.map ?? NO_MAP);
  showLoads(scene);
  showTraffic(scene.traffic);
  setInspectedScene({ load: scene.load, at, etag: scene.etag });
  if (isNewState && !scene.past) for (const listener of stateListeners) listener(scene);
}

function refreshNow() {
  refreshScene().catch(() => {}); // The next poll reports the failure.
}

subscribeToPast(refreshNow);
$("load").onchange = () => {
  selectedLoad = $("load").value;
  refreshNow();
};
$("zoom-in").onclick = () => map.zoomBy(ZOOM_STEP);
$("zoom-out").onclick = () => map.zoomBy(1 / ZOOM_STEP);
$("fit").onclick = () => map.fit();
