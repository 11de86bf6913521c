// Shows the preview of an action, and applies exactly that action.
// A preview never refreshes by itself, so it cannot change between the user's reading and click.

import { runWrite, showOutcome } from "./actions.js";
import { fetchView } from "./api.js";
import { map } from "./map.js";
import { $, clearSelection, makeSelectable, setPanelHtml, updateHighlight } from "./panels.js";

let openPreview = null; // The map marks the links of one preview at a time.

export class Preview {
  #contentId;
  #box;
  #confirmButton;
  #output;
  #onApplied;
  #request = null; // The AbortController of the preview that is loading.

  /** Build the preview inside the element `id`. `onApplied` gets the options of an applied action. */
  constructor(id, onApplied = () => {}) {
    $(id).append($("preview-template").content.cloneNode(true));
    this.#contentId = $(id).querySelector(".content").id = `${id}-content`;
    this.#box = $(id).querySelector(".preview");
    this.#confirmButton = $(id).querySelector(".confirm");
    this.#output = $(id).querySelector("output");
    this.#onApplied = onApplied;
    $(id).querySelector(".discard").onclick = () => this.close();
    makeSelectable(this.#contentId);
  }

  /** `options` are those of the view "preview". */
  async open(options, { scroll = true } = {}) {
    this.close();
    await this.#load(options, scroll);
  }

  /** Remove the preview, and the outcome of the last action. */
  close() {
    this.#hide();
    showOutcome(this.#output);
  }

  showHint(text) {
    this.#hide();
    showOutcome(this.#output, "hint", text);
  }

  #hide() {
    this.#request?.abort();
    this.#box.hidden = true;
    setPanelHtml(this.#contentId, "");
    clearSelection(this.#contentId);
    updateHighlight();
    if (openPreview !== this) return;
    openPreview = null;
    map.mark([]);
  }

  async #load(options, scroll) {
    if (openPreview) openPreview.#hide();
    openPreview = this;
    this.#confirmButton.hidden = true;
    this.#box.hidden = false;
    setPanelHtml(this.#contentId, "<p>Computing the preview&hellip;</p>");
    const { signal } = (this.#request = new AbortController());
    const view = await fetchView("preview", options, signal);
    if (signal.aborted) return;
    setPanelHtml(this.#contentId, view.html);
    map.mark(view.marked ?? [], view.mark_kind);
    if (view.isTransient) setTimeout(() => signal.aborted || this.#load(options, false), 1000);
    if (scroll) this.#box.scrollIntoView({ block: "nearest" });
    if (view.error) return;
    Object.assign(this.#confirmButton, { hidden: false, textContent: view.label });
    this.#confirmButton.classList.toggle("dangerous", view.force);
    this.#confirmButton.onclick = () => this.#apply(options, view, signal);
  }

  async #apply(options, { etag, force }, signal) {
    if (force && !confirm("Drain it, and leave those policies with no path?")) return;
    const request = { ...options, etag, force };
    const { result, error } = await runWrite(this.#confirmButton, this.#output, "view/apply", request);
    const isStillOpen = !signal.aborted;
    if (result) {
      if (isStillOpen) this.#hide();
      showOutcome(this.#output, "success", result.text);
      this.#onApplied(options);
    } else if (error.code === "conflict" && isStillOpen) {
      await this.#load(options, true);
    }
  }
}
