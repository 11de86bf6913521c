// Sends the page's writes, and reports each as a success or a refusal.

import { sendWrite } from "./api.js";
import { $ } from "./panels.js";

// After these errors the daemon may have made the change, and their messages say whether it has.
const UNCERTAIN_CODES = new Set(["internal", "unavailable"]);

/** `kind` is "success", "refusal" or "hint". With no `kind`, clear `output`. */
export function showOutcome(output, kind = "", text = "") {
  Object.assign(output, { className: kind, textContent: text });
  if (kind) output.scrollIntoView({ block: "nearest" });
}

export function showRefusal(output, reason) {
  showOutcome(output, "refusal", `Refused: ${reason}. Nothing was changed.`);
}

/** Send a write while `button` is disabled. Return `{ result }`, or show and return `{ error }`. */
export async function runWrite(button, output, path, options) {
  button.disabled = true;
  showOutcome(output);
  try {
    return { result: await sendWrite(path, options) };
  } catch (error) {
    if (!error.isRefusal) {
      showOutcome(output, "refusal", "The daemon did not answer. See the journal for whether it made the change.");
    } else if (UNCERTAIN_CODES.has(error.code)) {
      showOutcome(output, "refusal", `Failed: ${error.message}.`);
    } else {
      showRefusal(output, error.message);
    }
    return { error };
  } finally {
    button.disabled = false;
  }
}

/**
 * Make the button `id` call `method`. `getOptions` returns the options, or a falsy value to cancel.
 * `formatResult` returns the text for a result.
 */
export function bindAction(id, method, getOptions, formatResult) {
  const output = $(id).parentElement.querySelector("output");
  $(id).onclick = async () => {
    const options = getOptions();
    if (!options) return;
    const { result } = await runWrite($(id), output, `api/v1/${method}`, options);
    if (result) showOutcome(output, "success", formatResult(result, options));
  };
}
