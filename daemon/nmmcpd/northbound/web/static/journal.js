// The journal's panel. A click on a version shows the map as it was then.

import { $, getInputValue } from "./panels.js";
import { getPast, showPast, subscribeToPast } from "./past.js";
import { createUpdater } from "./updater.js";

const pageStarts = []; // The option `before` of each page after the first.

function getRequest() {
  const name = getInputValue("journal-name");
  const kind = name ? null : getInputValue("journal-kind");
  return $("journal-panel").open ? { view: "journal", options: { name, kind, before: pageStarts.at(-1) } } : null;
}

export const updateJournal = createUpdater("journal", getRequest, {
  show({ older }) {
    $("journal-newer").disabled = !pageStarts.length;
    $("journal-older").disabled = !older;
    $("journal-older").onclick = () => {
      if (pageStarts.at(-1) !== older) pageStarts.push(older);
      updateJournal();
    };
    markShownVersion();
  },
});

function markShownVersion() {
  for (const button of $("journal").querySelectorAll("button")) {
    button.closest("tr").classList.toggle("marked", button.dataset.at === getPast());
  }
}

subscribeToPast(markShownVersion);
$("journal").onclick = ({ target }) => {
  const button = target.closest("tr")?.querySelector("button");
  if (button) showPast(button.dataset.at);
};
$("journal-newer").onclick = () => {
  pageStarts.pop();
  updateJournal();
};
$("journal-name").oninput = $("journal-kind").onchange = () => {
  $("journal-kind").disabled = Boolean(getInputValue("journal-name"));
  pageStarts.length = 0;
  updateJournal();
};
$("journal-panel").ontoggle = updateJournal;
