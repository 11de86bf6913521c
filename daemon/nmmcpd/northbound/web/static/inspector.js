// Describes a node or a link: briefly in the map's tooltip, and fully in the inspector panel.

import { fetchWithToken } from "./api.js";
import { map } from "./map.js";
import { $, setPanelHtml } from "./panels.js";

const TIMEOUT_MS = 30000;
const HOVER_DELAY_MS = 60;

let scene = {}; // The `load`, `at` and `etag` of the scene on the screen.
let inspected = null;
let hovered = null;
let hoverTimer = 0;
let isFetching = false;

export function setInspectedScene(newScene) {
  scene = newScene;
  updateInspector();
  updateTooltip();
}

/** Open the inspector on the node or link with the `kind` and `id` of `element`. Null closes it. */
export function inspect(element) {
  inspected = element && { kind: element.kind, id: element.id };
  map.select(inspected);
  $("inspector").hidden = !element;
  $("element").classList.add("waiting");
  if (element) $("load-pane").scrollTo(0, 0);
  else setPanelHtml("element", "");
  return updateInspector();
}

/** Resolve to the daemon's description of `element`, or to null if the request fails. */
async function fetchDescription({ kind, id }, detail) {
  const query = new URLSearchParams({ kind, id, detail, load: scene.load, ...(scene.at && { at: scene.at }) });
  try {
    const response = await fetchWithToken(`view/element?${query}`, { timeoutMs: TIMEOUT_MS });
    return response.ok ? await response.json() : null;
  } catch {
    return null;
  }
}

/** One request is in flight at a time, and it is repeated if the element or the scene changes. */
async function updateInspector() {
  if (isFetching || !inspected) return;
  const request = { inspected, scene };
  isFetching = true;
  const description = await fetchDescription(inspected, "panel");
  isFetching = false;
  if (request.inspected === inspected && request.scene.at === scene.at) {
    if (description) setPanelHtml("element", description.html);
    else setTimeout(updateInspector, 1000);
  }
  if (request.inspected !== inspected || request.scene !== scene) await updateInspector();
}

async function updateTooltip() {
  const element = hovered;
  if (element?.kind !== "link") return;
  const description = await fetchDescription(element, "tooltip");
  if (description && element === hovered) $("tip").textContent = description.text;
}

map.addEventListener("hover", ({ detail: element }) => {
  if (element === hovered) return;
  hovered = element;
  $("tip").hidden = !element;
  clearTimeout(hoverTimer);
  if (element?.kind === "node") $("tip").textContent = element.title + (element.up ? "" : " (down)");
  if (element?.kind === "link") {
    $("tip").textContent = `${element.id}, ${element.src.name} \u2192 ${element.dst.name}`;
    hoverTimer = setTimeout(updateTooltip, HOVER_DELAY_MS);
  }
});
map.addEventListener("inspect", ({ detail: element }) => inspect(element));

// A button with `data-link`, in any panel, stands for that link. So does its row in the load pane.
document.addEventListener("click", async ({ target }) => {
  const button = target.closest("button[data-link]") ?? target.closest("#load-pane tr")?.querySelector("[data-link]");
  if (!button) return;
  const id = button.dataset.link;
  if (map.links.has(id)) map.revealLink(map.links.get(id));
  await inspect({ kind: "link", id });
  // The new panel may have replaced the button that had the focus.
  if (document.activeElement === document.body) $("inspector-close").focus({ preventScroll: true });
});
$("inspector-close").onclick = () => inspect(null);
$("map-area").addEventListener("keydown", ({ key }) => key === "Escape" && inspect(null));
