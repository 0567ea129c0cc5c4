import { $, choose, colour, element, fill, get, lasted, ms, named, size, when } from "./words.js";

const refreshEvery = 15000, hour = 3600 * 1000;
const inks = ["#2f7ed8", "#e8853a", "#35a06b", "#c94f7c", "#8a63d2", "#c9a227", "#2aa5b5", "#9a6b4f"], restInk = "#8b95a5";
const inkOf = i => inks[i] ?? restInk;

function describe(e) {
  const what = { call: [element("bdi", e.device ?? ""), "'s call or game"], delay: ["Delay"], problem: ["Problem"] }[e.kind];
  const figures = [when(e.at), lasted(e.seconds) + (e.ongoing ? " so far" : "")];
  if (e.kind !== "problem") figures.push(`worst wait ${ms(e.worst_wait_ms)}`);
  if (e.kind === "call") figures.push(`worst loss ${e.worst_loss_percent.toFixed(1)}%`);
  return element(e.trouble ? "li.trouble" : "li", element("strong", ...what), element("small", figures.join(" · ")), element("p", e.sentence));
}

function newChart(canvas) {
  const axis = () => ({ stacked: true, grid: { color: () => colour("--line"), drawBorder: false }, ticks: { color: () => colour("--dim") } });
  const x = axis(), y = axis();
  x.grid.display = false;
  Object.assign(x.ticks, { maxRotation: 0, maxTicksLimit: 4 });
  Object.assign(y.ticks, { maxTicksLimit: 5, callback: size });
  const plugins = { legend: { display: false }, tooltip: { filter: item => item.raw > 0, callbacks: { label: item => `${item.dataset.label}: ${size(item.raw)}` } } };
  const options = { animation: false, maintainAspectRatio: false, interaction: { mode: "index", intersect: false }, scales: { x, y }, plugins };
  return new Chart(canvas, { type: "bar", data: { datasets: [] }, options });
}

// bars gives each hour its bar. Beyond a week an hour would be under a pixel wide, so those of a day share one.
function bars(report, hours) {
  const daily = hours > 8 * 24, labels = [];
  const format = new Intl.DateTimeFormat([], daily ? { day: "numeric", month: "short" } : { weekday: "short", hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  const places = Array.from({ length: hours }, (_, h) => {
    const label = format.format(Date.parse(report.from) + h * hour);
    if (!daily || labels.at(-1) !== label) labels.push(label);
    return labels.length - 1;
  });
  return { labels, places, step: daily ? "day" : "hour" };
}

export class Past {
  since = "yesterday";
  section = $("#past");
  chart = newChart($("#use-graph"));

  constructor() {
    choose(this.section.querySelector("nav"), since => { this.since = since; this.refresh(); });
    this.section.addEventListener("toggle", () => this.refresh());
    $("#only-trouble").onchange = () => this.showLog();
    setInterval(() => this.refresh(), refreshEvery);
    this.refresh();
  }

  async refresh() {
    if (document.hidden && this.report) return;
    const since = this.since, report = await get(`use.json?since=${since}`).catch(() => null); // the verdict says that it does not answer
    if (!report || since !== this.since) return;
    this.report = report;
    const troubles = report.log.filter(e => e.trouble).length;
    $("#period").textContent = `From ${when(report.from)} to ${when(report.to)}`;
    $("#troubles").textContent = troubles ? `trouble ${troubles === 1 ? "once" : `${troubles} times`} since ${when(report.from)}` : "";
    this.showLog();
    this.showUse();
  }

  showLog() {
    const { log, left_out } = this.report, entries = log.filter(e => e.trouble || !$("#only-trouble").checked);
    $("#log ul").replaceChildren(...entries.map(describe), ...left_out ? [element("li.dim", `${left_out} more are in “confucius-gw history”.`)] : []);
    $("#log").classList.toggle("empty", entries.length === 0);
  }

  showUse() {
    const { devices, rest } = this.report;
    const series = [...devices.filter(d => d.hours), ...rest ? [{ name: "the rest", hours: rest }] : []];
    const { labels, places, step } = bars(this.report, series[0]?.hours.download_bytes.length ?? 0);
    this.chart.data = {
      labels, datasets: series.map(({ name, hours }, i) => {
        const data = labels.map(() => 0);
        places.forEach((place, h) => { data[place] += hours.download_bytes[h] + hours.upload_bytes[h]; });
        return { label: name, data, backgroundColor: inkOf(i), categoryPercentage: 1, barPercentage: labels.length > 60 ? 1 : 0.85 };
      }),
    };
    this.chart.update();
    $("#step").textContent = step;
    fill($("#use"), devices.map((d, i) => {
      const swatch = element("i");
      swatch.style.background = inkOf(i);
      return [[swatch, ...named(d.name, d.mac)], size(d.download_bytes), size(d.upload_bytes)];
    }));
  }
}
