import { command } from "./controls.js";
import { $, element, mbits, ms, named, size } from "./words.js";

const shownAtFirst = 6;

export const onWiFi = ({ wifi }) => wifi.rate_bps ? `Wi-Fi of ${mbits(wifi.rate_bps)} Mbit/s, with ${ms(wifi.delay_ms)} of queue` : "";

// A row lasts as long as its device is listed, so that a button is not replaced under a finger.
class Row {
  about = element("div.about");
  figures = element("div.figures");
  order = element("p.order");
  buttons = Object.fromEntries(Object.entries({ boost: "Boost", limit: "Limit", pause: "Pause", normal: "Normal" }).map(([action, label]) =>
    [action, Object.assign(element("button", label), { value: action, onclick: () => command(this.device, action, this.device.order?.schedule) })]));
  actions = element("div.actions", ...Object.values(this.buttons));
  item = element("li", this.about, this.figures, this.order, this.actions);

  show(d) {
    this.device = d;
    const about = [d.name, [...d.addresses.filter(a => a !== d.name).slice(0, 2), d.mac ?? ""].join(" ").trim(), onWiFi(d)];
    if (String(about) !== this.said) this.about.replaceChildren(...named(...about)); // or else a MAC could not be selected
    this.said = String(about);
    this.figures.replaceChildren(...d.download ? [
      element("div", `↓ ${mbits(d.download.now_bps)} ↑ ${mbits(d.upload.now_bps)}`), element("small", `${size(d.today_bytes)} today`),
    ] : []);
    this.order.textContent = d.order?.summary ?? "";
    this.actions.hidden = Boolean(d.self);
    this.buttons.normal.hidden = !d.order;
    for (const [action, button] of Object.entries(this.buttons)) {
      button.setAttribute("aria-pressed", !d.order?.schedule && d.order?.action === action);
      button.setAttribute("aria-label", `${button.textContent} ${d.name}`);
    }
  }
}

const section = $("#devices"), list = $("#devices ul"), more = $("#more"), rows = new Map();
let all = false, touched = 0;
more.onclick = () => { all = true; };
for (const event of ["pointerdown", "pointermove", "keydown"]) list.addEventListener(event, () => { touched = Date.now(); });

export function showDevices(s) {
  const asleep = s.orders.filter(o => o.device_id && !s.devices.some(d => d.id === o.device_id || d.order?.device_id === o.device_id))
    .map(o => ({ id: o.device_id, name: o.device, addresses: [], wifi: {}, order: o }));
  const devices = [...s.devices, ...asleep].filter((d, i) => all || i < shownAtFirst || d.order), still = Date.now() - touched < 5000;
  for (const [id, row] of rows) {
    if (!still && !devices.some(d => d.id === id)) {
      row.item.remove();
      rows.delete(id);
    }
  }
  devices.forEach((d, i) => {
    if (!rows.has(d.id)) rows.set(d.id, new Row());
    const row = rows.get(d.id);
    row.show(d);
    if (!row.item.isConnected) list.append(row.item);
    if (!still && list.children[i] !== row.item) list.insertBefore(row.item, list.children[i]); // rows hold still while they are in use
  });
  const hidden = s.devices.length + asleep.length - devices.length;
  Object.assign(more, { hidden: hidden === 0, textContent: `Show ${hidden} more` });
  section.classList.toggle("empty", rows.size === 0);
}
