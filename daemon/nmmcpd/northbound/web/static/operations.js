// The panels for drains, maintenance, peers and suspect reports.

import { map } from "./map.js";
import { $, getInputValue, makeSelectable, setPanelHtml } from "./panels.js";
import { Preview } from "./previews.js";
import { createUpdater } from "./updater.js";

const drainPreview = new Preview("drain");
const windowPreview = new Preview("window-preview");
const reportPreview = new Preview("report-preview");
const pickedLinks = new Set(); // An id from the map may begin or end with a space.

export const updateWindows = createUpdater("windows", () => ({ view: "maintenance", options: {} }), {
  show({ summary = "" }) {
    $("window-counts").textContent = summary;
    $("cancel-window").hidden = !summary;
  },
});
export const updatePeers = createUpdater(
  "peers",
  () => ({ view: "peers", options: { search: getInputValue("peer-search") } }),
  {
    show({ suspects = "", error }) {
      if (error) return;
      setPanelHtml("suspects", suspects);
      $("suspect-notice").hidden = !suspects;
    },
  },
);

function previewDrain(action, settings) {
  const kind = $("drain-kind").value;
  const { value } = $("drain-id");
  const isExactId = (kind === "node" ? map.nodes : pickedLinks).has(value);
  drainPreview.open({ action, kind, id: isExactId ? value : value.trim() }, settings);
}

map.addEventListener("picklink", ({ detail: link }) => {
  pickedLinks.add(link);
  [$("drain-kind").value, $("drain-id").value] = ["link", link];
  $("drains").open = true;
  previewDrain("drain", { scroll: false });
});
$("drain-request").oninput = () => drainPreview.close();
$("drain-request").onsubmit = (event) => {
  event.preventDefault();
  previewDrain(event.submitter.value);
};

makeSelectable("windows", () => windowPreview.close());
$("cancel-window").onclick = () => {
  const rows = $("windows").querySelectorAll("tbody tr");
  const row = rows.length === 1 ? rows[0] : $("windows").querySelector("tr.picked");
  if (row) windowPreview.open({ action: "cancel", id: row.querySelector("button").textContent });
  else windowPreview.showHint("Click a maintenance in the list first.");
};

$("peer-search").oninput = updatePeers;
$("review-report").onclick = () => {
  $("peer-panel").open = true;
  reportPreview.open({ action: "accept" });
};
