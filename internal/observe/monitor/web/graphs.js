import { choose, colour } from "./words.js";

// Each span's step and length, in seconds.
const spans = { seconds: { step: 1, length: 600 }, minutes: { step: 60, length: 86400 } };
const tickSteps = [10, 30, 60, 120, 300, 900, 1800, 3600, 7200, 14400, 21600];

const unseen = point => point.isp_unseen_seconds > point.seconds / 2;
const clock = (at, withSeconds) => new Date(at * 1000).toLocaleTimeString([], { hour: "2-digit", minute: "2-digit", second: withSeconds ? "2-digit" : undefined, hourCycle: "h23" });

// roundTicks puts up to six ticks on round local times.
function roundTicks(axis) {
  const step = tickSteps.find(s => (axis.max - axis.min) / s <= 5) ?? tickSteps.at(-1), zone = new Date().getTimezoneOffset() * 60;
  axis.ticks = [];
  for (let at = Math.ceil((axis.min - zone) / step) * step + zone; at <= axis.max; at += step) axis.ticks.push({ value: at });
}

function newChart(canvas, leastTop, series) {
  const axis = () => ({ grid: { color: () => colour("--line"), drawBorder: false }, ticks: { color: () => colour("--dim") } });
  const x = { ...axis(), type: "linear", afterBuildTicks: roundTicks }, y = { ...axis(), min: 0, suggestedMax: leastTop };
  Object.assign(x.ticks, { maxRotation: 0, callback(at) { return clock(at, this.max - this.min <= 150); } });
  y.ticks.maxTicksLimit = 5;
  const datasets = series.map(({ label, ink, dashed }) => ({
    label, data: [], borderWidth: 1.5, pointRadius: 0, fill: !dashed, borderDash: dashed ? [3, 3] : [], borderColor: () => colour(ink), backgroundColor: () => colour(ink) + "26",
  }));
  const plugins = { legend: { display: false }, tooltip: { callbacks: { title: ([item]) => clock(item.parsed.x, true) } } };
  const options = { animation: false, maintainAspectRatio: false, interaction: { mode: "index", intersect: false }, scales: { x, y }, plugins };
  return { series, chart: new Chart(canvas, { type: "line", data: { datasets }, options }) };
}

export class Graphs {
  from = 0; // what to ask the gateway for next
  span = "seconds";
  points = { seconds: [], minutes: [] };

  constructor(section) {
    this.charts = [
      newChart(section.querySelector("#delay-graph"), 50, [
        { label: "ms", ink: "--good", of: p => unseen(p) ? null : p.call_delay_ms },
        { label: "ms, without the ISP's", ink: "--dim", dashed: true, of: p => unseen(p) ? p.call_delay_ms : null },
      ]),
      newChart(section.querySelector("#rate-graph"), 1, [
        { label: "Download", ink: "--down", of: p => p.download_bps / 1e6 }, { label: "Upload", ink: "--up", of: p => p.upload_bps / 1e6 },
      ]),
    ];
    choose(section.querySelector("nav"), span => { this.span = span; this.draw(); });
  }

  add(history) {
    for (const [name, { length }] of Object.entries(spans)) {
      const replaced = Math.min(history[name][0]?.at ?? Infinity, history.now + 1);
      this.points[name] = [...this.points[name].filter(p => this.from && p.at > history.now - length && p.at < replaced), ...history[name]];
    }
    this.from = history.seconds.length ? history.now : 0; // a gateway that has just started has yet to read its file
    this.draw();
  }

  // The graphs begin with the oldest point, so they are always full. A time in which the gateway did not run is a gap.
  draw() {
    const points = this.points[this.span], { step } = spans[this.span];
    for (const { chart, series } of this.charts) {
      series.forEach(({ of }, i) => Object.assign(chart.data.datasets[i], {
        data: points.map(p => ({ x: p.at, y: of(p) })), spanGaps: 3 * step, pointRadius: points.length === 1 ? 3 : 0,
      }));
      const last = points.at(-1)?.at ?? Date.now() / 1000;
      Object.assign(chart.options.scales.x, { min: Math.min(points[0]?.at ?? last, last - step), max: last });
      chart.update();
    }
  }
}
