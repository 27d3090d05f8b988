const $ = selector => document.querySelector(selector);
const form = $("form"), video = $("video");
const CODECS = 'video/mp4; codecs="avc1.64001f, mp4a.40.2"';
const AHEAD = 20; // seconds to buffer
const BEHIND = 60; // seconds to keep
let playing = new AbortController();

const element = (tag, properties, ...children) => {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
};
const clock = seconds => `${Math.floor(Math.round(seconds) / 60)}:${String(Math.round(seconds) % 60).padStart(2, "0")}`;
const tell = (...parts) => $("#message").replaceChildren(...parts);
const next = (target, names, signal) => new Promise((resolve, reject) => {
  const done = new AbortController(), options = { signal: done.signal };
  names.forEach(name => target.addEventListener(name, () => (done.abort(), resolve()), options));
  signal.addEventListener("abort", () => (done.abort(), reject(signal.reason)), options);
});

async function fetchOk(url, signal) {
  const answer = await fetch(url, { signal });
  if (!answer.ok) throw new Error(await answer.text());
  return answer;
}

// Feeds Media Source from wherever the viewer is, until another programme takes over.
async function stream(playlist, signal) {
  const pieces = [];
  let end = 0;
  for (const [, seconds, url] of (await (await fetchOk(playlist, signal)).text()).matchAll(/#EXTINF:([\d.]+),\n(.+)/g)) {
    pieces.push({ url, start: end, end: end += Number(seconds) });
  }
  const source = new MediaSource();
  URL.revokeObjectURL(video.src);
  video.src = URL.createObjectURL(source);
  await next(source, ["sourceopen"], signal);
  source.duration = end;
  const buffer = source.addSourceBuffer(CODECS), settled = () => next(buffer, ["updateend"], signal);
  buffer.timestampOffset = -FIRST_PICTURE;
  const isBuffered = ({ start, end }) => {
    const ranges = buffer.buffered, middle = (start + end) / 2;
    return Array.from(ranges, (_, at) => at).some(at => ranges.start(at) <= middle && middle <= ranges.end(at));
  };
  video.play().catch(() => {}); // Where autoplay is refused, the controls are there.
  for (let format; ;) {
    const coming = pieces.filter(piece => piece.end > video.currentTime && !isBuffered(piece));
    if (!coming.length && source.readyState == "open") source.endOfStream();
    if (!coming.length || coming[0].start > video.currentTime + AHEAD) {
      await next(video, ["timeupdate", "seeking"], signal);
      continue;
    }
    const { init, media } = remux(new Uint8Array(await (await fetchOk(coming[0].url, signal)).arrayBuffer()));
    if (video.currentTime > BEHIND) {
      buffer.remove(0, video.currentTime - BEHIND);
      await settled();
    }
    buffer.appendBuffer(format == init.join() ? media : join([init, media]));
    format = init.join();
    await settled();
    if (!isBuffered(coming[0])) throw new Error("the browser refuses the video");
  }
}

async function play(playlist) {
  playing = new AbortController();
  // Apple's own HLS is the best there is on its devices, and on an iPhone the only way.
  const native = video.canPlayType("application/vnd.apple.mpegurl");
  if (window.MediaSource?.isTypeSupported(CODECS) && !(native && "webkitCurrentPlaybackTargetIsWireless" in video)) {
    return stream(playlist, playing.signal);
  }
  if (!native) throw new Error("this browser has no H.264; open the playlist in another player");
  video.src = playlist;
  video.play().catch(() => {});
}

function show(programme) {
  let start = 0;
  const rows = programme.items.map(item => {
    const from = start, version = item.level ? "summary" : "in full";
    start += item.seconds;
    const onclick = () => { video.currentTime = from + 0.01; video.play(); };
    return element("button", { from, to: start, onclick }, element("span", { className: "quiet" }, clock(from)),
      element("span", {}, item.term), element("span", { className: "quiet" }, `${version}, ${item.seconds.toFixed(1)} s`));
  });
  video.ontimeupdate = () => rows.forEach(row => row.ariaCurrent = row.from <= video.currentTime && video.currentTime < row.to);
  $("ol").replaceChildren(...rows.map(row => element("li", {}, row)));
  $("#totals").textContent = `${clock(programme.seconds)} · ${(programme.bytes / 1e6).toFixed(1)} MB`;
  $("#playlist").href = programme.playlist;
  $("section").hidden = false;
  video.scrollIntoView({ block: "nearest" });
}

const interests = () => form.interests.value.split(/[,;]|\band\b/).map(word => word.trim()).filter(Boolean);
function setInterests(words) {
  form.interests.value = words.join(", ");
  markTerms();
}
function markTerms() {
  for (const chip of $("#terms").children) chip.ariaPressed = interests().includes(chip.textContent);
}

function explain({ error, suggestions }) {
  const unknown = interests().find(word => error.includes(`\`${word}\``));
  if (!unknown || !suggestions) return tell(error);
  const offer = word => element("button", { onclick() {
    setInterests(interests().map(typed => typed == unknown ? word : typed));
    form.requestSubmit();
  } }, word);
  tell(`“${unknown}” is not a word that the library knows. Try `, ...suggestions.map(offer));
}

form.interests.oninput = markTerms;
form.onsubmit = async event => {
  event.preventDefault();
  const limit = (input, unit) => input.value ? input.value * unit : undefined;
  const wish = {
    interests: interests(), seconds: limit(form.minutes, 60), kbps: limit(form.kbps, 1),
    bytes: limit(form.megabytes, 1e6), battery: limit(form.battery, 60),
  };
  playing.abort();
  video.pause();
  $("section").hidden = $("#go").disabled = true;
  tell();
  try {
    // A token in this page's address goes along.
    const sent = fetch(`/_vedge/plan${location.search}`, { method: "POST", body: JSON.stringify(wish) });
    const answer = await sent.finally(() => $("#go").disabled = false), programme = await answer.json();
    if (!answer.ok) return explain(programme);
    if (!programme.playlist) return tell("Nothing on that fits these limits. Allow more time, speed or data.");
    show(programme);
    const { pathname, search } = new URL(programme.playlist);
    await play(pathname + search);
  } catch (error) {
    if (error.name != "AbortError") tell(`The programme cannot be played: ${error.message}`);
  }
};
video.onerror = () => tell(`The programme cannot be played: ${video.error.message}`);

fetchOk("/_vedge/plan/terms").then(answer => answer.json()).then(({ terms }) => {
  const MOST_SHOWN = 30;
  const toggle = term => setInterests(interests().includes(term) ? interests().filter(word => word != term) : [...interests(), term]);
  $("#terms").append(...terms.slice(0, MOST_SHOWN).map(term => element("button", { type: "button", onclick: () => toggle(term) }, term)));
  markTerms();
  if (!terms.length) tell("No origin of this node has a library yet. The command “vedge ingest” makes one.");
}).catch(error => tell(`The library cannot be reached: ${error.message}`));
