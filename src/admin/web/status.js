const $ = (id) => document.getElementById(id);
const COLOURS = ["#6fb8ff", "#7dd99b", "#ffb86b"], SOURCES = ["local", "peer", "origin"], LAYERS = ["org", "mid", "base"];
const KEPT = 900, POINTS = 120;
let samples = [], pid = null;

function scaled(value, unit) {
  const power = Math.min(4, Math.max(0, Math.floor(Math.log10(value || 1) / 3)));
  return `${+(value / 1000 ** power).toPrecision(3)} ${["", "k", "M", "G", "T"][power]}${unit}`;
}
const bytes = (value) => scaled(value, "B");
const percent = (part, whole) => `${whole ? Math.round((100 * part) / whole) : 0}%`;
const sum = (values) => values.reduce((total, value) => total + value, 0);
const total = (traffic, field) => sum(Object.values(traffic).map((one) => one[field]));
const span = (seconds) => (seconds < 120 ? `${Math.round(seconds)} s` : seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`);
// A counter's growth for each second between two samples.
const rates = (counts) => (now, before) => counts(now).map((count, at) => (count - counts(before)[at]) / (now.seconds - before.seconds));

const CHARTS = [
  {
    title: "Uplink saved", names: ["fetched", "saved"], unit: (value) => scaled(8 * value, "bit/s"),
    values(now, before) {
      const [fetched, sent] = rates((sample) => [sample.origin_bytes, sample.sent_bytes])(now, before);
      return [fetched, Math.max(0, sent - fetched)];
    },
    figure(status) {
      const sent = total(status.by_source, "bytes"), saved = Math.max(0, sent - status.origin_bytes);
      return `${bytes(saved)}, ${percent(saved, sent)} of all sent`;
    },
  },
  {
    title: "Answers by source", names: SOURCES, unit: (value) => scaled(value, "/s"), values: rates((sample) => sample.answers_by_source),
    figure: (status) => `${percent(status.by_source.local.answers, total(status.by_source, "answers"))} local hits`,
  },
  {
    title: "Answers by layer", names: LAYERS, unit: (value) => scaled(value, "/s"), values: rates((sample) => sample.answers_by_layer),
    figure: (status) => `${percent(status.by_layer.org.answers, total(status.by_layer, "answers"))} originals`,
  },
  {
    title: "Storage by layer", names: LAYERS, unit: bytes, values: (now) => now.stored_bytes,
    figure: (status) => `${bytes(status.used_bytes)} of ${bytes(status.capacity_bytes)}`,
  },
  {
    title: "Encoder's queue", names: ["jobs"], unit: (value) => scaled(value, ""), values: (now) => [now.queued],
    figure: ({ layer_jobs: jobs }) => `${jobs.queued} queued, ${jobs.done} done, ${jobs.failed} failed`,
  },
  {
    title: "Encoder's speed", names: ["the last job"], unit: (value) => `${Math.round(value)} fps`, values: (now) => [now.fps ?? 0],
    figure: ({ layer_jobs: jobs }) => (jobs.fps === null ? "no job yet" : `${Math.round(jobs.fps)} fps`),
  },
  {
    title: "Heat", names: ["the hottest sensor"], unit: (value) => `${Math.round(value)} °C`, values: (now) => [now.celsius ?? 0],
    figure: ({ machine }) => `${machine.celsius === null ? "no sensor" : `${Math.round(machine.celsius)} °C`}, load ${machine.load.toFixed(1)}`,
  },
  {
    title: "Peers that are up", names: ["peers"], unit: (value) => scaled(value, ""), values: (now) => [now.peers],
    figure: (status) => (status.cluster ? `${status.peers.filter((peer) => peer.up).length} of ${status.peers.length}` : "no cluster"),
  },
];

function element(name, text, colour = "") {
  const made = Object.assign(document.createElement(name), { textContent: text });
  made.style.color = colour;
  return made;
}

// Stacked areas, from at most `POINTS` samples that end with the newest.
function draw(chart, status) {
  const stride = Math.ceil(samples.length / POINTS), shown = samples.filter((_, at) => (samples.length - 1 - at) % stride === 0);
  const rows = shown.slice(1).map((now, at) => chart.values(now, shown[at]));
  const highest = Math.max(0, ...rows.map(sum)) * 1.25;
  const areas = chart.names.map((_, series) => {
    const edge = (upTo) => rows.map((row, at) => `${(100 * at) / Math.max(1, rows.length - 1)},${40 - (40 * sum(row.slice(0, upTo))) / (highest || 1)}`);
    const area = document.createElementNS("http://www.w3.org/2000/svg", "polygon");
    area.setAttribute("points", [...edge(series + 1), ...edge(series).reverse()].join(" "));
    area.setAttribute("fill", COLOURS[series]);
    return area;
  });
  const part = (selector) => chart.card.querySelector(selector);
  part("svg").replaceChildren(...areas);
  part("svg").ariaLabel = chart.title;
  part(".top").textContent = highest ? chart.unit(highest) : "";
  part(".figure").textContent = chart.figure(status);
  const keys = chart.names.map((name, series) => element("span", `■ ${name}`, COLOURS[series]));
  part(".legend").replaceChildren(...keys, element("span", `last ${span((samples.at(-1)?.seconds ?? 0) - (samples[0]?.seconds ?? 0))}`));
}

function fill(id, rows) {
  const row = (cells) => {
    const line = document.createElement("tr");
    line.append(...cells.map((cell) => element("td", cell)));
    return line;
  };
  $(id).querySelector("table").replaceChildren(...(rows.length ? rows : [["none"]]).map(row));
}

function warn(text) {
  Object.assign($("trouble"), { textContent: text, hidden: !text });
}

async function refresh() {
  const { status, samples: fresh, top_titles: titles } = await (await fetch(`live.json?since=${samples.at(-1)?.seconds ?? -1}`)).json();
  const restarted = pid !== null && (pid !== status.pid || status.uptime_seconds + 1 < samples.at(-1)?.seconds);
  [samples, pid] = [restarted ? [] : [...samples, ...fresh].slice(-KEPT), status.pid];
  $("about").textContent = `${status.version}, up ${span(status.uptime_seconds)}, ${status.bins} bins, policy ${status.policy}`;
  const held = status.layer_jobs.held_back_by;
  warn([status.not_storing && `Nothing is being stored: ${status.not_storing}.`, held && `Layer work is held back by ${held}.`].filter(Boolean).join(" "));
  CHARTS.forEach((chart) => draw(chart, status));
  fill("titles", titles.map(([path, ncc]) => [path, ncc.toFixed(1)]));
  fill("peers", status.peers.map((peer) => [peer.address, peer.up ? `up, ${(1000 * (peer.latency_seconds ?? 0)).toFixed(1)} ms` : "down"]));
}

for (const chart of CHARTS) {
  chart.card = $("chart").content.firstElementChild.cloneNode(true);
  chart.card.querySelector("h2").textContent = chart.title;
  $("titles").before(chart.card);
}
for (;;) {
  if (!document.hidden || pid === null) await refresh().catch(() => warn("The node does not answer."));
  await new Promise((resume) => setTimeout(resume, 2000));
}
