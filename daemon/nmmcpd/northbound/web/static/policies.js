// The list of policies, and the opened policy with its actions.

import { $, getInputValue, makeSelectable, setDefaultHighlight } from "./panels.js";
import { Preview } from "./previews.js";
import { createUpdater } from "./updater.js";

let page = 1;
let openedName = null; // The name of the policy whose history is shown.

const getListOptions = () => ({
  search: getInputValue("policy-search"),
  state: getInputValue("policy-state"),
  page,
});
const updateList = createUpdater("reservations", () => ({ view: "policies", options: getListOptions() }), {
  show({ summary = "", page: currentPage = 1, pages = 1 }) {
    page = currentPage;
    $("policy-counts").textContent = summary;
    $("pages").hidden = pages === 1;
    $("page").textContent = `${page} of ${pages}`;
    [$("previous").disabled, $("next").disabled] = [page === 1, page === pages];
  },
});
const updatePolicy = createUpdater("policy", () => openedName && { view: "policy", options: { name: openedName } }, {
  show(view) {
    $("policy-actions").hidden = !view.links;
    setDefaultHighlight("policy", view.links ? view : null);
  },
});
const preview = new Preview("policy-preview", ({ action, id }) => {
  if (action !== "release" || id !== openedName) return;
  openedName = null; // The panel stays open, with the outcome.
  updatePolicy();
});

export function updatePolicies() {
  updateList();
  updatePolicy();
}

export function openPolicy(name) {
  openedName = name;
  $("opened").hidden = !name;
  $("policy-actions").hidden = true; // Until the panel shows the policy that they act on.
  preview.close();
  updatePolicy().then(() => name && $("opened").scrollIntoView({ block: "nearest" }));
}

async function goToPage(pageNumber) {
  page = Math.max(1, pageNumber);
  await updateList();
  $("reservations").querySelector(".scroll")?.scrollTo(0, 0);
}

for (const action of ["reoptimize", "release"]) $(action).onclick = () => preview.open({ action, id: openedName });
makeSelectable("reservations", openPolicy);
makeSelectable("policy");
$("policy-search").oninput = $("policy-state").onchange = () => goToPage(1);
$("previous").onclick = () => goToPage(page - 1);
$("next").onclick = () => goToPage(page + 1);
