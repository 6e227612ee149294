// What the panels share: building elements, wording figures, and the admin API.

export const $ = (id) => document.getElementById(id);

// Strings among the children become text nodes, never markup.
export function el(tag, className, ...children) {
  const node = document.createElement(tag);
  node.className = className;
  node.append(...children);
  return node;
}

export function button(className, label, onclick) {
  return Object.assign(el("button", className, label), { onclick });
}

export const chips = (names) => names.map((name) => el("span", "", name));

export const count = (n) => n.toLocaleString("en", { maximumFractionDigits: 1 });

export const percent = (share) => `${count(100 * share)}%`;

// inUse reports whether redrawing a list would move what is about to be pressed, or undo a selection.
export const inUse = (list) => list.querySelector("button:hover, :focus-visible") !== null || (!getSelection().isCollapsed && list.contains(getSelection().anchorNode));

export function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.floor(Math.log2(Math.max(n, 1)) / 10);
  return `${count(n / 1024 ** power)} ${units[power]}`;
}

export function duration(seconds) {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit}`;
}

const tokenKey = "larder-token";
let prompt = null; // while the form is shown, a promise that it is submitted

function askForToken(wasRefused) {
  prompt ??= new Promise((resolve) => {
    document.querySelector("main").hidden = true;
    $("status").textContent = "Locked";
    $("login-error").textContent = wasRefused ? "That token was refused." : "";
    $("login").hidden = false;
    $("token").focus();
    $("login").onsubmit = (event) => {
      event.preventDefault();
      // fetch takes a header's value as one character for each byte.
      sessionStorage.setItem(tokenKey, String.fromCharCode(...new TextEncoder().encode($("token").value.trim())));
      $("login").reset();
      $("login").hidden = true;
      prompt = null;
      resolve();
    };
  });
  return prompt;
}

// api returns a route's JSON, after asking for the token if it has to. Routes
// are relative, so that the page works under a proxy's path too.
export async function api(method, route, parameters = {}) {
  const query = new URLSearchParams(parameters);
  for (;;) {
    const token = sessionStorage.getItem(tokenKey);
    const response = await fetch(method === "GET" ? `${route}?${query}` : route, {
      method,
      body: method === "GET" ? undefined : query,
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(30_000),
    }).catch(() => {
      throw new Error("Larder does not answer.");
    });
    const answer = await response.json().catch(() => null);
    if (response.ok && answer) return answer;
    if (response.status !== 401) throw new Error(answer?.error ?? `Unexpected answer with status ${response.status}.`);
    if (token === sessionStorage.getItem(tokenKey)) await askForToken(token !== null);
  }
}
