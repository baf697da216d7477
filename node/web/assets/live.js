// Keeps a page current by fetching it again. Without script a reload does the same.
"use strict";
const refreshMS = Number(document.body.dataset.refresh);
let loadedAt = performance.now();

function countDown() {
  for (const element of document.querySelectorAll("[data-due-ms]")) {
    const left = Math.ceil((element.dataset.dueMs - (performance.now() - loadedAt)) / 1000);
    if (left > 0) element.textContent = left >= 60 ? `${Math.floor(left / 60)}m${left % 60}s` : `${left}s`;
    else element.textContent = left > -10 ? "now" : "late";
  }
}

// Someone who is selecting text, typing or pressing a button keeps the page that they have.
function inUse(main) {
  return !getSelection().isCollapsed || main.contains(document.activeElement) || main.matches(":active");
}

async function refresh() {
  try {
    if (!document.hidden) {
      const response = await fetch(location.href, { signal: AbortSignal.timeout(10000) });
      const page = new DOMParser().parseFromString(await response.text(), "text/html");
      const main = document.querySelector("main"), fresh = page.querySelector("main");
      if (response.ok && fresh && !inUse(main)) {
        main.replaceWith(fresh);
        loadedAt = performance.now();
        countDown();
      }
      document.getElementById("offline").hidden = true;
    }
  } catch {
    document.getElementById("offline").hidden = false;
  }
  setTimeout(refresh, refreshMS);
}

countDown();
setInterval(countDown, 250);
setTimeout(refresh, refreshMS);
