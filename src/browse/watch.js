const $ = (id) => document.getElementById(id);
const video = $("video");
const count = (number, thing) => `${number} ${thing}${number === 1 ? "" : "s"}`;
// The most that is prefetched of one scene, and the most scenes at a time.
const PREFETCH_BYTES = 192 * 1024, PREFETCH_SCENES = 8;

let summary = null;
let playing = { url: null, layer: null, bytes: null };
// What the grid shows: a level's clusters, or those at `within` of them. `trail` leads back.
let view = { level: 0, within: null, faces: false }, trail = [];

// This video's URL with another wish. All other parameters stay as they were written.
function link(wish) {
  const kept = location.search.slice(1).split("&").filter((pair) => pair && pair.split("=")[0] !== "vedge");
  const query = [...kept, ...(wish ? [`vedge=${wish}`] : [])].join("&");
  return location.origin + location.pathname + (query && `?${query}`);
}

function clock(seconds) {
  const [hours, minutes, rest] = [seconds / 3600, (seconds / 60) % 60, seconds % 60].map(Math.floor);
  const two = (count) => String(count).padStart(2, "0");
  return hours ? `${hours}:${two(minutes)}:${two(rest)}` : `${minutes}:${two(rest)}`;
}

// Asks for one byte to learn which layer the wish leads to, and plays just that.
async function load(wish) {
  const [time, paused] = [video.currentTime, video.paused];
  $("layer").textContent = wish && wish !== "org" ? `making ${wish}…` : "…";
  const probe = await fetch(link(wish), { headers: { Range: "bytes=0-0" }, cache: "no-store" }).catch(() => null);
  probe?.body?.cancel();
  if ($("quality").value !== wish) return;
  const layer = probe?.headers.get("Vedge-Layer") ?? "org";
  const isOwnOriginal = layer === "org" && !probe?.url.includes("vedge_v=");
  playing = { url: probe?.ok ? probe.url : link(wish), layer, bytes: isOwnOriginal ? "bytes" : `${layer}_bytes` };
  $("layer").textContent = layer;
  video.src = playing.url;
  if (time > 0) video.currentTime = time;
  if (!paused) video.play().catch(() => {});
}

video.addEventListener("error", () => {
  if (playing.layer === "org" && $("quality").value === "") {
    // Most likely a format that browsers do not play. They all play the layers.
    $("quality").value = "mid";
    load("mid");
  } else {
    $("layer").textContent = `${playing.layer}, which this browser cannot play`;
  }
});

function playFrom(key) {
  // A little into the frame, as its own time may round to the one before.
  video.currentTime = key.time + 0.001;
  video.play().catch(() => {});
}

function shown() {
  if (view.faces) {
    const withFaces = summary.key_frames.flatMap((key, place) => (key.faces.length ? [place] : []));
    return withFaces.map((place) => ({ representative: place, members: [place], children: [] }));
  }
  const level = summary.clusters[view.level] ?? [];
  return view.within ? view.within.map((place) => level[place]) : level;
}

function tile(cluster) {
  const item = $("tile").content.firstElementChild.cloneNode(true);
  const [play, open] = item.children;
  const key = summary.key_frames[cluster.representative];
  const [first, last] = [cluster.members[0], cluster.members.at(-1)].map((place) => summary.key_frames[place]);
  Object.assign(play, { key, from: first.time, until: last.end });
  play.querySelector("img").src = key.url;
  play.querySelector(".time").textContent = clock(key.time);
  play.ariaLabel = `Play from ${clock(key.time)}${key.faces.length ? `, with ${key.faces.length} in view` : ""}`;
  for (const box of key.faces) {
    const frame = Object.assign(document.createElement("span"), { className: "face" });
    const across = (pixels) => `${(100 * pixels) / summary.width}%`, down = (pixels) => `${(100 * pixels) / summary.height}%`;
    Object.assign(frame.style, { left: across(box.x), top: down(box.y), width: across(box.width), height: down(box.height) });
    play.append(frame);
  }
  play.onclick = () => playFrom(key);
  play.onfocus = play.onpointerenter = () => linger([key]);
  open.hidden = cluster.members.length < 2;
  open.textContent = `+${cluster.members.length - 1}`;
  open.ariaLabel = `Show the ${cluster.members.length} pictures from ${clock(first.time)} to ${clock(last.end)}`;
  open.onclick = () => drill(cluster);
  return item;
}

function draw() {
  const clusters = shown(), tiles = clusters.map(tile);
  onScreen.disconnect();
  visible.clear();
  $("tiles").replaceChildren(...tiles);
  tiles.forEach((item) => onScreen.observe(item.firstElementChild));
  const span = tiles.length ? `${clock(tiles[0].firstElementChild.from)} to ${clock(tiles.at(-1).firstElementChild.until)}` : "";
  $("where").textContent = view.faces ? "Scenes with faces" : view.within ? span : `${count(summary.shots.length, "shot")}, in ${count(tiles.length, "picture")}`;
  $("up").disabled = !trail.length;
  $("fewer").disabled = view.faces || view.level === 0;
  $("more").disabled = view.faces || view.level >= summary.clusters.length - 1;
  $("faces").ariaPressed = view.faces;
  mark();
}

function go(next, from = []) {
  [view, trail] = [next, from];
  draw();
}

// Goes down until the cluster splits.
function drill(cluster) {
  let [level, within] = [view.level + 1, cluster.children];
  while (within.length === 1 && summary.clusters[level][within[0]].children.length) {
    [level, within] = [level + 1, summary.clusters[level][within[0]].children];
  }
  go({ level, within, faces: false }, [...trail, view]);
  $("tiles").querySelector(".play")?.focus();
}

function back() {
  if (!trail.length) return;
  go(trail.at(-1), trail.slice(0, -1));
  $("tiles").querySelector(".play")?.focus();
}

function mark() {
  for (const play of $("tiles").querySelectorAll(".play")) {
    play.ariaCurrent = play.from <= video.currentTime && video.currentTime < play.until;
  }
}

$("up").onclick = back;
$("fewer").onclick = () => go({ level: view.level - 1, within: null, faces: false });
$("more").onclick = () => go({ level: view.level + 1, within: null, faces: false });
$("faces").onclick = () => go({ ...view, faces: !view.faces }, trail);
$("quality").onchange = () => load($("quality").value);
video.addEventListener("timeupdate", mark);

$("browser").addEventListener("keydown", (event) => {
  if (event.key === "Escape") return back();
  const plays = [...$("tiles").querySelectorAll(".play")];
  const at = plays.findIndex((play) => play.parentNode.contains(event.target));
  const across = getComputedStyle($("tiles")).gridTemplateColumns.split(" ").length;
  const steps = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -across, ArrowDown: across, Home: -at, End: plays.length - 1 - at };
  if (at < 0 || !(event.key in steps)) return;
  event.preventDefault();
  plays[at + steps[event.key]]?.focus();
});

// Prefetching. The link's speed, in bytes a second, is learned from the prefetches themselves.
const visible = new Set(), prefetched = new Set();
let speed = (navigator.connection?.downlink ?? 2) * 125_000, lingering, busy = false;

const onScreen = new IntersectionObserver((changes) => {
  changes.forEach(({ target, isIntersecting }) => visible[isIntersecting ? "add" : "delete"](target.key));
  linger([...visible].sort((a, b) => a.time - b.time));
}, { threshold: 0.6 });

// The more pictures there are to look at, and the slower the link, the longer it waits.
function linger(keys) {
  clearTimeout(lingering);
  const slowness = Math.min(6, Math.max(1, (4 * PREFETCH_BYTES) / speed));
  lingering = setTimeout(() => prefetch(keys), (400 + 120 * Math.min(keys.length, 20)) * slowness);
}

// It spends about a second of the link, and none while the video is short of bytes.
async function prefetch(keys) {
  const starving = !video.paused && video.readyState < HTMLMediaElement.HAVE_ENOUGH_DATA;
  if (busy || starving || document.hidden || navigator.connection?.saveData) return;
  busy = true;
  const { url, bytes } = playing, began = performance.now();
  const due = keys.filter((key) => key[bytes] && !prefetched.has(`${url} ${key[bytes].start}`));
  for (const key of due.slice(0, Math.min(PREFETCH_SCENES, Math.ceil(speed / PREFETCH_BYTES)))) {
    const { start, end } = key[bytes], asked = performance.now();
    const len = Math.ceil(Math.min(Math.max(end - start, 32 * 1024), PREFETCH_BYTES, speed));
    if (asked - began > 1000 || prefetched.has(`${url} ${start}`)) continue;
    prefetched.add(`${url} ${start}`);
    const answer = await fetch(url, { headers: { Range: `bytes=${start}-${start + len - 1}` }, priority: "low" }).catch(() => null);
    if (answer?.status !== 206) { answer?.body?.cancel(); break; }
    const got = await answer.arrayBuffer().then((body) => body.byteLength, () => 0);
    speed = Math.max(4096, (speed + (1000 * got) / Math.max(performance.now() - asked, 1)) / 2);
  }
  busy = false;
}

async function awaitSummary() {
  let insists = false;
  $("analyse").onclick = () => ([insists, $("analyse").hidden] = [true, true]);
  for (let pause = 1000; !summary; pause = Math.min(pause * 1.3, 8000)) {
    const headers = { Accept: "application/json", ...(insists ? {} : { Prefer: "respond-async" }) };
    const answer = await fetch(link("summary"), { headers }).catch(() => null);
    if (answer?.status === 200) {
      summary = await answer.json();
      break;
    }
    const unfetched = answer?.status === 202 && (await answer.json()).pending === "unfetched";
    $("analyse").hidden = !unfetched || insists;
    if (answer?.status === 202) {
      $("note").textContent = unfetched ? "Scenes appear once all of the video has been fetched." : "Finding the scenes…";
    } else {
      $("note").textContent = answer ? await answer.text() : "The cache does not answer.";
      if (answer?.status < 500) return;
    }
    await new Promise((resume) => setTimeout(resume, pause));
  }
  $("note").textContent = "";
  $("analyse").hidden = true;
  $("tiles").style.setProperty("--shape", `${summary.width} / ${summary.height}`);
  $("faces").textContent = `Faces (${summary.faces.length})`;
  $("faces").disabled = !summary.key_frames.some((key) => key.faces.length);
  $("browser").hidden = false;
  // The finest level that still fits a screen.
  go({ level: Math.max(0, summary.clusters.findLastIndex((level) => level.length <= 12)), within: null, faces: false });
}

const file = location.pathname.split("/").at(-1);
try {
  document.title = decodeURIComponent(file);
} catch {
  document.title = file;
}
$("name").textContent = document.title;
load("");
awaitSummary();
