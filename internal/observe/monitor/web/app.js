import { Graphs } from "./graphs.js";

const shownFlows = 12, shownWiFiMS = 2;
const places = { isp: "waits most at the ISP", gateway: "waits most here", wifi: "waits most on its Wi-Fi" };
const $ = selector => document.querySelector(selector);

// Strings become text nodes, never markup: names come from the config and the network.
function element(tag, ...children) {
  const e = document.createElement(tag);
  e.append(...children);
  return e;
}

function size(bytes) {
  const step = Math.min(Math.floor(Math.log10(Math.max(bytes, 1)) / 3), 4);
  return `${Number((bytes / 1000 ** step).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][step]}`;
}

const mbits = bps => String(Number((bps / 1e6).toFixed(bps >= 1e8 ? 0 : bps >= 1e6 ? 1 : 2)));
const ms = value => `${Math.round(value)} ms`;
const named = (name, detail) => [element("bdi", name), element("small", detail)];
const bothWays = (of, show) => [element("div", `↓ ${show(of.download)}`), element("div", `↑ ${show(of.upload)}`)];
const rates = of => bothWays(of, way => mbits(way.now_bps));
const waits = of => bothWays(of, way => ms(way.delay_ms));
const onWiFi = ({ wifi }) => element("small", wifi.rate_bps ? `Wi-Fi of ${mbits(wifi.rate_bps)} Mbit/s, with ${ms(wifi.delay_ms)} of queue` : "");

function fill(section, rows) {
  section.querySelector("tbody").replaceChildren(...rows.map(cells => element("tr", ...cells.map(cell => element("td", ...[cell].flat())))));
  section.classList.toggle("empty", rows.length === 0);
}

function figure(tile, value, unit) {
  tile.querySelector("b").textContent = value;
  tile.querySelector("span").textContent = unit;
}

function showLoad(tile, d) {
  const limit = d.rate_bps ? `of ${mbits(d.rate_bps)} Mbit/s` : "Mbit/s, no limit";
  if (d.mode === "off") figure(tile, "off", "");
  else figure(tile, mbits(d.now_bps), d.auto ? `${limit} (auto)` : limit);
  Object.assign(tile.querySelector("progress"), { hidden: !d.rate_bps, value: d.rate_bps ? d.now_bps / d.rate_bps : 0 });
}

function showVerdict(s) {
  const v = s.verdict, shaping = s.shaping && !s.problems.some(p => p.id === "not-shaping");
  document.body.dataset.state = v.state;
  $("#state").textContent = `is ${shaping ? "" : "not "}shaping ${s.interface}`;
  $("#summary").textContent = v.summary;
  $("#wifi").textContent = v.wifi.join(" ");
  const note = kind => p => element("p", element("strong", `${kind}: ${p.message}.`), ` Remedy: ${p.remedy}.`);
  $("#problems").replaceChildren(...s.problems.map(note("Problem")), ...s.hints.map(note("Hint")));
  const known = v.isp_seen && !v.blind;
  document.body.classList.toggle("blind", v.blind);
  figure($("#delay"), known ? Math.round(v.call_delay_ms) : `${Math.round(v.call_delay_ms)} + ?`, "ms in queues");
  $("#delay .dim").textContent = `${ms(v.gateway_delay_ms)} here, ${v.wifi_delay_ms >= shownWiFiMS ? `${ms(v.wifi_delay_ms)} on Wi-Fi, ` : ""}${known ? `${ms(v.isp_delay_ms)} at the ISP` : "and the ISP's is not seen now"}`;
  showLoad($("#download"), s.download);
  showLoad($("#upload"), s.upload);
}

function showLists(s) {
  fill($("#calls"), s.calls.map(c => [[...named(c.device || "…", c.flow), element("small", places[c.waits_at] ?? ""), onWiFi(c)], rates(c), waits(c), bothWays(c, way => `${way.loss_percent.toFixed(1)}%`), `${c.protected}×`]));
  fill($("#devices"), s.devices.map(d => [[...named(d.name, d.addresses.filter(a => a !== d.name).join(" ")), onWiFi(d)], rates(d), waits(d), size(d.sent_bytes)]));
  const flows = [...s.download.flows.map(f => ["↓", f]), ...s.upload.flows.map(f => ["↑", f])].sort(([, a], [, b]) => b.sent_bytes - a.sent_bytes);
  fill($("#flows"), flows.slice(0, shownFlows).map(([arrow, f]) => [named(`${arrow} ${f.host || "…"}`, f.lan_flow), f.state, f.weight.toFixed(2), size(f.sent_bytes)]));
}

const get = async path => (await fetch(path, { signal: AbortSignal.timeout(5000) })).json();
const graphs = new Graphs($("#graphs"));

async function refresh() {
  try {
    const [status, history] = await Promise.all([get("status.json"), get(`history.json?from=${graphs.from}`)]);
    showVerdict(status);
    showLists(status);
    graphs.add(history);
  } catch {
    document.body.dataset.state = "lost";
    $("#state").textContent = "";
    $("#summary").textContent = "The gateway does not answer.";
    graphs.from = 0; // it may come back with another history
  }
  setTimeout(refresh, 1000);
}
refresh();
