// Sends requests to the daemon, and prompts for a token when the daemon requires one.

const TOKEN_KEY = "nmmcp-token"; // In sessionStorage: per tab, and never sent by another site.
const READ_TIMEOUT_MS = 30000;
const WRITE_TIMEOUT_MS = 60000;
const TRANSIENT_CODES = new Set(["busy", "unavailable", "unauthorized", "internal"]);

let pendingPrompt = null;
let wasDeclined = false;
let reads = new AbortController();

/** Resolve to whether the user entered a token. Concurrent requests share one dialog. */
export function promptForToken(reason) {
  return (pendingPrompt ??= new Promise((resolve) => {
    const dialog = document.getElementById("token");
    const input = dialog.querySelector("input");
    dialog.querySelector("strong").textContent = reason;
    dialog.returnValue = "";
    dialog.onclose = () => {
      const isAccepted = dialog.returnValue === "use";
      if (isAccepted) sessionStorage.setItem(TOKEN_KEY, input.value.trim());
      wasDeclined &&= !isAccepted;
      input.value = "";
      pendingPrompt = null;
      resolve(isAccepted);
    };
    dialog.showModal();
  }));
}

/** Abort the reads in flight. After a lost connection they might otherwise wait for their timeout. */
export function abortReads() {
  reads.abort();
  reads = new AbortController();
}

/**
 * Like `fetch`, with the token. `timeoutMs` applies to each attempt. `onTokenNeeded` is called
 * before a prompt for a token that even reading needs.
 */
export async function fetchWithToken(path, { timeoutMs, isWrite, onTokenNeeded, ...init } = {}) {
  for (;;) {
    const token = sessionStorage.getItem(TOKEN_KEY);
    const headers = { ...init.headers, ...(token && { Authorization: `Bearer ${token}` }) };
    const signals = [init.signal, timeoutMs && AbortSignal.timeout(timeoutMs), !isWrite && reads.signal];
    const signal = AbortSignal.any(signals.filter(Boolean));
    const response = await fetch(path, { ...init, headers, signal, referrerPolicy: "same-origin" });
    // The daemon sends this header only where another token would help.
    if (!response.headers.has("WWW-Authenticate")) return response;
    if (token !== sessionStorage.getItem(TOKEN_KEY)) continue;
    if (response.status === 403) {
      const reason = "Your token is read-only. This change needs one with the role write.";
      if (!(await promptForToken(reason))) return response;
    } else {
      onTokenNeeded?.();
      const reason = token ? "The daemon does not know that token." : "This page needs a token.";
      // Otherwise each poll would prompt again.
      if ((wasDeclined && !isWrite) || !(await promptForToken(reason))) {
        wasDeclined = true;
        return response;
      }
    }
  }
}

/** Return the JSON result. The daemon's refusal is thrown as an Error with `code` and `isRefusal`. */
async function post(path, options, init) {
  const headers = { "Content-Type": "application/json" };
  const body = JSON.stringify(options);
  const response = await fetchWithToken(path, { ...init, method: "POST", headers, body });
  const result = await response.json();
  if (response.ok) return result;
  const { code } = result.error;
  let { message } = result.error;
  if (response.headers.has("WWW-Authenticate")) {
    message = code === "forbidden" ? "it needs a token with the role write" : "it needs a token";
  }
  throw Object.assign(new Error(message), { code, isRefusal: true });
}

/** Send a write to `path`. */
export async function sendWrite(path, options) {
  if (document.body.classList.contains("past")) {
    throw Object.assign(new Error("the page shows the past"), { code: "forbidden", isRefusal: true });
  }
  return post(path, options, { isWrite: true, timeoutMs: WRITE_TIMEOUT_MS });
}

/**
 * Return the view `name`. If the request fails, its `html` is the message, and it has an `error`.
 * `isTransient` then means that the same request may succeed later.
 */
export async function fetchView(name, options, signal) {
  try {
    return await post(`view/${name}`, options, { signal, timeoutMs: READ_TIMEOUT_MS });
  } catch (error) {
    const paragraph = Object.assign(document.createElement("p"), { className: "refusal" });
    paragraph.textContent = error.isRefusal ? error.message : "The daemon did not answer.";
    if (error.code === "unauthorized") paragraph.textContent = "Enter a token to see this.";
    const isTransient = !error.isRefusal || TRANSIENT_CODES.has(error.code);
    return { html: paragraph.outerHTML, error, isTransient };
  }
}
