export const $ = selector => document.querySelector(selector);

// Strings become text nodes, never markup: names come from the config and the network.
export function element(tag, ...children) {
  const [name, ...classes] = tag.split("."), e = document.createElement(name);
  e.classList.add(...classes);
  e.append(...children);
  return e;
}

export function size(bytes) {
  const step = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${Number((bytes / 1000 ** step).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][step]}`;
}

export const mbits = bps => String(Number((bps / 1e6).toFixed(bps >= 1e8 ? 0 : bps >= 1e6 ? 1 : 2)));
export const ms = value => `${Math.round(value)} ms`;
export const lasted = seconds => seconds < 90 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
export const when = at => new Date(at).toLocaleString([], { weekday: "short", day: "numeric", month: "short", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
export const colour = name => getComputedStyle(document.body).getPropertyValue(name);
export const named = (name, ...details) => [element("bdi", name), ...details.filter(text => text).map(text => element("small", text))];

export function fill(section, rows) {
  section.querySelector("tbody").replaceChildren(...rows.map(cells => element("tr", ...cells.map(cell => element("td", ...[cell].flat())))));
  section.classList.toggle("empty", rows.length === 0);
}

// choose makes a row of buttons pick one value.
export function choose(nav, chosen) {
  const buttons = nav.querySelectorAll("button");
  buttons.forEach(button => button.addEventListener("click", () => {
    buttons.forEach(other => other.setAttribute("aria-pressed", other === button));
    chosen(button.value);
  }));
}

export const get = async (path, headers) => (await fetch(path, { headers, signal: AbortSignal.timeout(5000) })).json();
