// Keeps the dashboard's panels fresh, and runs its traces. The daemon draws both, and escapes all text in them.
"use strict";

const refreshMs = 2000;
const patienceMs = 15000;

/**
 * Fetches elements, and puts the content of each into the page's element with the same ID.
 * @param {string} url
 * @returns {Promise<void>}
 */
async function load(url) {
  const controller = new AbortController();
  setTimeout(() => controller.abort(), patienceMs);
  const response = await fetch(url, { signal: controller.signal });
  if (!response.ok) throw new Error(await response.text());
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
  const selection = getSelection();
  for (const panel of Array.from(fresh.body.children)) {
    const shown = document.getElementById(panel.id);
    if (!shown || shown.isEqualNode(panel)) continue;
    if (panel.id !== "trace" && selection && !selection.isCollapsed && shown.contains(selection.anchorNode)) continue;
    const before = shown.querySelector(".rows");
    const [left, top] = before ? [before.scrollLeft, before.scrollTop] : [0, 0];
    shown.className = panel.className;
    shown.replaceChildren(...Array.from(panel.childNodes));
    const after = shown.querySelector(".rows");
    if (after) after.scrollTo(left, top);
  }
}

/** @returns {Promise<void>} */
async function refresh() {
  const stale = /** @type {HTMLElement} */ (document.getElementById("stale"));
  if (!document.hidden) stale.hidden = await load("panels").then(() => true, () => false);
  setTimeout(refresh, refreshMs);
}

/**
 * @param {Event} event
 * @returns {void}
 */
function trace(event) {
  event.preventDefault();
  const kind = /** @type {HTMLSelectElement} */ (document.querySelector("select")).value;
  const text = /** @type {HTMLInputElement} */ (document.querySelector("input")).value;
  const result = /** @type {HTMLElement} */ (document.getElementById("trace"));
  result.textContent = "Tracing…";
  load(`trace?${new URLSearchParams({ [kind]: text })}`).catch((error) => {
    result.textContent = `The trace failed: ${error.message}`;
  });
}

document.addEventListener("submit", trace);
setTimeout(refresh, refreshMs);
