// Shows lost traffic sources and the recommended changes, and applies the changes that are shown.

import { bindAction } from "./actions.js";
import { $, setPanelHtml } from "./panels.js";

let recommendationId = null;

/** `traffic` is null in a scene of the past. */
export function showTraffic(traffic) {
  const previousId = recommendationId;
  recommendationId = traffic?.recommendation_id ?? null;
  setPanelHtml("load-alerts", traffic?.alerts ?? "");
  setPanelHtml("recommendation", traffic?.status ?? "");
  setPanelHtml("tactical-changes", traffic?.recent_changes ?? "");
  $("congestion").hidden = !traffic?.status;
  $("mitigate").hidden = $("mitigate-hint").hidden = !recommendationId;
  // "Applied" must not appear beside the next recommendation. A refusal explains why there is one.
  const output = $("congestion").querySelector("output");
  if (recommendationId && recommendationId !== previousId && !output.matches(".refusal")) output.textContent = "";
}

bindAction(
  "mitigate",
  "mitigate_congestion",
  () => recommendationId && { if_recommendation: recommendationId },
  ({ added, moved, removed, version }) =>
    `Applied in version ${version}: ${added.length} added, ${moved.length} moved, ${removed.length} removed.`,
);
