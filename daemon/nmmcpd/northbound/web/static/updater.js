// Keeps a panel in step with a view of the daemon.

import { fetchView } from "./api.js";
import { $, setPanelHtml, updateHighlight } from "./panels.js";

const RETRY_MS = 500;

/**
 * Return a function that updates `panel`. `getRequest` returns `{ view, options }`, or null to show
 * `idle`. One request is in flight at a time; it is aborted if `getRequest` changes, and repeated
 * until it gets a definite answer. `show` gets each answer and its request, after `render` has.
 */
export function createUpdater(panel, getRequest, { idle = { html: "" }, render, show } = {}) {
  render ??= (view) => setPanelHtml(panel, view.html);
  let running = null; // The key and the AbortController of the request in flight.
  let isStale = false;
  let shownKey = null;
  return async () => {
    isStale = true;
    if (running) {
      if (running.key !== JSON.stringify(getRequest())) running.controller.abort();
      return;
    }
    while (isStale) {
      isStale = false;
      const request = getRequest();
      const { key, controller } = (running = { key: JSON.stringify(request), controller: new AbortController() });
      const view = request ? await fetchView(request.view, request.options, controller.signal) : idle;
      if (controller.signal.aborted || key !== JSON.stringify(getRequest())) {
        isStale = true;
        continue;
      }
      // The last answer to the same request is more useful than an error that will pass.
      const keepsContent = Boolean(view.isTransient) && key === shownKey;
      $(panel).classList.toggle("stale", keepsContent);
      if (!keepsContent) {
        shownKey = view.isTransient ? null : key;
        render(view, request);
        show?.(view, request);
        updateHighlight();
      }
      if (view.isTransient) {
        await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
        isStale = true;
      }
    }
    running = null;
  };
}
