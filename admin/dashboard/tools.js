// The panels that act when asked: explain, purge and search.

import { $, api, button, bytes, chips, count, duration, el, inUse } from "./page.js";

const latest = new Map(); // by place, the last request made for it

// request has show put an answer in a place, or puts the error there. An answer
// that a later request has overtaken is dropped.
async function request(place, pending, show) {
  latest.set(place, pending);
  try {
    const answer = await pending;
    if (latest.get(place) === pending) $(place).replaceChildren(...show(answer));
  } catch (error) {
    if (latest.get(place) === pending) $(place).replaceChildren(el("p", "error", error.message));
  }
}

function describe(entry) {
  const life = entry.state === "stale" ? "stale" : `${entry.state} for ${duration(entry.ttl_seconds)}`;
  return `${entry.status} · ${life} · ${bytes(entry.body_bytes)}${entry.disk_only ? " · on disk" : ""}`;
}

const keyOf = (entry) => `${entry.key} ${entry.variant ?? ""}`.trim();

export async function explain(url) {
  $("explain-url").value = url;
  await request("explanation", api("GET", "explain", { url }), (answer) => [
    el("p", "", answer.summary),
    ...answer.variants.map((entry) => el("div", "",
      el("code", "", keyOf(entry)),
      el("p", "muted", `${describe(entry)} · ${duration(entry.age_seconds)} old · by ${entry.ttl_source}`),
      el("p", "tags", ...chips(entry.tags)),
    )),
    ...answer.not_stored.map((refused) => el("div", "",
      el("code", "", refused.key),
      el("p", "muted", `${refused.reason} · ${duration(refused.age_seconds)} ago`),
    )),
  ]);
  $("explanation").scrollIntoView({ block: "nearest" });
}

async function purge(parameters) {
  await request("purged", api("POST", "purge", parameters), ({ purged }) => [
    el("p", "", `Purged ${count(purged)} ${purged === 1 ? "response" : "responses"}.`),
  ]);
  if ($("purged").querySelector(".error")) $("purged").scrollIntoView({ block: "nearest" });
  await list();
}

const shownTags = 6;

function entryRow(entry) {
  const hiddenTags = entry.tags.length - shownTags;
  return el("li", "",
    el("div", "", button("link", keyOf(entry), () => explain(entry.url))),
    el("p", "muted", describe(entry)),
    el("p", "tags", ...chips(entry.tags.slice(0, shownTags)), hiddenTags > 0 ? `+${hiddenTags}` : ""),
    button("", "Purge", () => purge({ url: entry.url })),
  );
}

const pageSize = 20;
const maxListed = 1000; // the most that /entries gives at once
const refreshSeconds = 3;

let listed = { prefix: "", tag: "", limit: pageSize }; // what the list of entries shows

function showEntries(page) {
  $("entries").replaceChildren(...page.entries.map(entryRow));
  $("found").textContent = `${count(page.total)} found`;
  $("more").hidden = !page.next || listed.limit >= maxListed;
  return page.total ? [] : [el("p", "muted", "Nothing stored matches.")];
}

function list(change = {}) {
  listed = { ...listed, ...change };
  return request("search-result", api("GET", "entries", listed), showEntries);
}

async function keepListCurrent() {
  if (!document.hidden && !inUse($("entries"))) await list();
  setTimeout(keepListCurrent, 1000 * refreshSeconds);
}

function onSubmit(form, action) {
  $(form).onsubmit = (event) => {
    event.preventDefault();
    action();
  };
}

onSubmit("explain", () => explain($("explain-url").value.trim()));
onSubmit("search", () => list({ prefix: $("search-prefix").value.trim(), tag: $("search-tag").value.trim(), limit: pageSize }));
$("more").onclick = () => list({ limit: Math.min(2 * listed.limit, maxListed) });
onSubmit("purge", () => {
  const by = $("purge-by").value;
  if (by === "all" && !confirm("Purge every stored response?")) return;
  purge({ [by]: by === "all" || $("purge-value").value.trim(), soft: $("purge-soft").checked });
});
$("purge-by").onchange = () => {
  $("purge-value").disabled = $("purge-by").value === "all";
};

keepListCurrent();
