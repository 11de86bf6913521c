// Polls the scene, and updates the panels when the state has changed.

import { reportSceneResult } from "./contact.js";
import { updateJournal } from "./journal.js";
import { map } from "./map.js";
import { updatePeers, updateWindows } from "./operations.js";
import { $, recordChange, setPanelHtml } from "./panels.js";
import { updatePolicies } from "./policies.js";
import { showMetrics, updateRoutes } from "./routes.js";
import { refreshScene, subscribeToState } from "./scene.js";

const POLL_MS = 1000;

function showState(scene) {
  setPanelHtml("plan", scene.plan);
  const names = [...new Set([...map.nodes.values()].flatMap(({ id, name }) => [name, id]))];
  if (recordChange("nodes", JSON.stringify(names))) {
    $("nodes").replaceChildren(...names.map((name) => new Option(name, name)));
  }
  if (recordChange("metrics", JSON.stringify(scene.metrics))) showMetrics(scene.metrics);
  updateRoutes();
  updatePolicies();
  updateWindows();
  updateJournal();
}

async function poll() {
  if (!document.hidden) {
    const response = await refreshScene().catch(() => null);
    reportSceneResult(Boolean(response?.ok));
    updatePeers();
  }
  setTimeout(poll, POLL_MS);
}

subscribeToState(showState);
poll();
