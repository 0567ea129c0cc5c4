import { refreshControls } from "./controls.js";
import { onWiFi, showDevices } from "./devices.js";
import { Graphs } from "./graphs.js";
import { Past } from "./past.js";
import { $, element, fill, get, mbits, ms, named, size } from "./words.js";

const shownFlows = 12, shownWiFiMS = 2;
const places = { isp: "waits most at the ISP", gateway: "waits most here", wifi: "waits most on its Wi-Fi" };
const bothWays = (of, show) => [element("div", `↓ ${show(of.download)}`), element("div", `↑ ${show(of.upload)}`)];
const rates = of => bothWays(of, way => mbits(way.now_bps));
const waits = of => bothWays(of, way => ms(way.delay_ms));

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
  for (const way of ["download", "upload"]) $(`#rates [name=${way}]`).placeholder = s[way].mode !== "fixed" ? s[way].mode : s[way].rate_bps ? mbits(s[way].rate_bps) : "unlimited";
}

function showLists(s) {
  fill($("#calls"), s.calls.map(c => [named(c.device || "…", c.flow, places[c.waits_at], onWiFi(c)), rates(c), waits(c), bothWays(c, way => `${way.loss_percent.toFixed(1)}%`), `${c.protected}×`]));
  showDevices(s);
  const flows = [...s.download.flows.map(f => ["↓", f]), ...s.upload.flows.map(f => ["↑", f])].sort(([, a], [, b]) => b.sent_bytes - a.sent_bytes);
  fill($("#flows"), flows.slice(0, shownFlows).map(([arrow, f]) => [named(`${arrow} ${f.host || "…"}`, f.lan_flow), f.state, f.weight.toFixed(2), size(f.sent_bytes)]));
}

// A phone leads with the present, and has the rest folded away.
if (matchMedia("(min-width: 900px)").matches) $("#past").open = $("#graphs").open = true;
new Past();
const graphs = new Graphs($("#graphs"));

async function refresh() {
  try {
    const [status, history] = await Promise.all([get("status.json"), get(`history.json?from=${graphs.from}`), refreshControls()]);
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
