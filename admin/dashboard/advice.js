// The panel that follows /advice.

import { $, api, bytes, el, inUse, percent } from "./page.js";

const refreshSeconds = 3;

function suggestion(advice) {
  return el("li", "",
    el("span", "share", percent(advice.share)),
    el("div", "", el("p", "", advice.summary), el("p", "muted", `Safe only if: ${advice.safe_if}`)),
    el("div", "", el("pre", "", advice.setting ?? advice.rule), el("p", "muted", advice.where ?? "")),
  );
}

function show(report) {
  const list = $("advice");
  if (inUse(list)) return;
  list.replaceChildren(...report.advice.map(suggestion));
  if (report.advice.length === 0) list.append(el("li", "muted", "Nothing to suggest from the traffic so far. The reasons why responses were not cached are below."));
  const sizes = report.size_curve.map((point) => `${bytes(point.budget_bytes)} ${percent(point.hit_ratio)}`);
  $("size-curve").textContent = report.size_curve.some((point) => point.hit_ratio > 0) ? `Hit ratio by budget: ${sizes.join(" · ")}` : "";
}

async function poll() {
  await api("GET", "advice").then(show, () => {}); // the status line reports a failure
  setTimeout(poll, 1000 * refreshSeconds);
}

poll();
