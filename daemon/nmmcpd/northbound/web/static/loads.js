// Shows a scene's loads: the colours of the links, their legend, and the list of the busiest.

import { map } from "./map.js";
import { $, recordChange, setPanelHtml } from "./panels.js";

const AGE_UNITS = [["day", 86400], ["hour", 3600], ["minute", 60], ["second", 1]];
const ageFormat = new Intl.RelativeTimeFormat("en");

export function showLoads({ load, bands, band_indexes: bandIndexes, busiest, past }) {
  $("load").value = load;
  for (const option of $("load").options) option.disabled = Boolean(past) && option.value !== "reserved";
  map.colourLinks(bands, bandIndexes);
  if (recordChange("legend", JSON.stringify(bands))) $("legend").replaceChildren(...bands.map(createKey));
  setPanelHtml("busiest", busiest);
}

function createKey({ colour, dashes, label }) {
  const key = Object.assign(document.createElement("span"), { className: "key" });
  const swatch = Object.assign(document.createElement("span"), { className: "swatch" });
  if (dashes.length) swatch.classList.add(dashes[0] > 2 ? "dashed" : "dotted");
  swatch.style[dashes.length ? "color" : "background"] = colour;
  key.append(swatch, label);
  return key;
}

/** Write the age of each `time.age`, by the daemon's clock as `response` gives it. */
export function updateAges(response) {
  const now = Date.parse(response.headers.get("Date")) || Date.now();
  for (const element of document.querySelectorAll("time.age")) {
    const seconds = Math.max(0, (now - Date.parse(element.dateTime)) / 1000);
    const [unit, unitSeconds] = AGE_UNITS.find(([, length]) => seconds >= 2 * length) ?? AGE_UNITS.at(-1);
    element.textContent = ageFormat.format(-Math.floor(seconds / unitSeconds), unit);
  }
}
