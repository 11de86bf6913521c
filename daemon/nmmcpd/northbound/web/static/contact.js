// The badge and the banners that say whether the page is current, and whether it may write.

import { abortReads, fetchWithToken, promptForToken } from "./api.js";
import { $ } from "./panels.js";

const HEARTBEAT_MS = 400;
const HEARTBEAT_TIMEOUT_MS = 2500;
const PROBLEMS = {
  "no contact": "The daemon cannot be reached.",
  "not responding": "The daemon does not answer.",
  "token needed": "This page needs a token. The daemon's administrator has them.",
  "out of date": "The daemon answers, but the map could not be loaded.",
};
const READ_ONLY_REASONS = {
  no_tokens: "Read-only: to reserve or drain from this page, start nmmcpd with --http-tokens FILE.",
  read_only_daemon: "Read-only: nmmcpd was started with --read-only.",
};

let heartbeatStatus = null;
let sceneStatus = null;
let lastLiveTime = null;

/** Record whether the last request for the scene succeeded. */
export function reportSceneResult(isOk) {
  sceneStatus = isOk ? "live" : "out of date";
  showStatus();
}

function setHeartbeatStatus(status) {
  // A request that was sent into a dead connection would delay the recovery.
  if (status === "live" && heartbeatStatus === "not responding") abortReads();
  heartbeatStatus = status;
  showStatus();
}

function showStatus() {
  const status = heartbeatStatus === "live" ? sceneStatus : heartbeatStatus;
  if (status === null) return;
  const isLive = status === "live";
  if (isLive) lastLiveTime = new Date();
  if ($("contact").textContent === status) return;
  Object.assign($("contact"), { textContent: status, className: `badge ${isLive ? "found" : "infeasible"}` });
  const age = lastLiveTime ? ` What you see is from ${lastLiveTime.toISOString().slice(11, 19)} UTC.` : "";
  const advice = status === "token needed" ? "" : " The page keeps trying.";
  $("contact-problem").textContent = isLive ? "" : PROBLEMS[status] + age + advice;
  $("contact-notice").hidden = isLive;
  $("enter-token").hidden = status !== "token needed";
  document.body.classList.toggle("disconnected", !isLive);
}

async function sendHeartbeat() {
  const onTokenNeeded = () => setHeartbeatStatus("token needed");
  try {
    const response = await fetchWithToken("view/access", { timeoutMs: HEARTBEAT_TIMEOUT_MS, onTokenNeeded });
    if (response.status === 401) return;
    if (!response.ok) return setHeartbeatStatus("no contact"); // A proxy answers in its place.
    const { access } = await response.json();
    $("access").textContent = READ_ONLY_REASONS[access] ?? "";
    document.body.classList.toggle("writable", !(access in READ_ONLY_REASONS));
    setHeartbeatStatus("live");
  } catch (error) {
    setHeartbeatStatus(error.name === "TimeoutError" ? "not responding" : "no contact");
  }
}

async function poll() {
  if (!document.hidden) await sendHeartbeat();
  setTimeout(poll, HEARTBEAT_MS);
}

$("enter-token").onclick = () => promptForToken("This page needs a token.");
poll();
