// Asks for a programme on the page and watches it to its end; then plays PLAN with hls.js, and natively.
// Usage: node programmes.mjs MODULES CHROMIUM EDGE PLAN PICTURES
import assert from "node:assert/strict";
import { createRequire } from "node:module";

const [modules, executablePath, edge, planText, pictures] = process.argv.slice(2);
const plan = JSON.parse(planText);
const { chromium } = createRequire(`${modules}/`)("playwright-core");
const browser = await chromium.launch({ executablePath, args: ["--autoplay-policy=no-user-gesture-required"] });
const page = await browser.newPage({ viewport: { width: 390, height: 900 } });
page.setDefaultTimeout(120_000);
const complaints = [];
page.on("pageerror", (error) => complaints.push(error.message));

// A gap in either track would split what is buffered.
async function playsThrough(name, seconds) {
  const seen = await page.evaluate(() => new Promise((resolve) => {
    const video = document.querySelector("video");
    const report = () => resolve({
      error: video.error?.message, ended: video.ended, time: video.currentTime, ranges: video.buffered.length,
      sound: video.webkitAudioDecodedByteCount > 0, message: document.querySelector("#message")?.textContent,
    });
    video.addEventListener("ended", report);
    video.addEventListener("error", report);
    setTimeout(report, video.ended ? 0 : 90_000);
  }));
  assert.ok(seen.ended && seen.sound && seen.ranges === 1 && Math.abs(seen.time - seconds) < 0.15, `${name}: ${JSON.stringify(seen)}`);
  assert.deepEqual(complaints, []);
  console.log(`ok   Chromium, ${name}: ${seen.time.toFixed(2)} of ${seconds} s`);
}

await page.goto(`${edge}/_vedge/programme`);
await page.locator("#terms button").first().waitFor();
await page.fill("[name=interests]", "sport and weathr");
await page.fill("[name=minutes]", "0.2");
await page.click("#go");
const suggestion = page.locator("#message button", { hasText: /^weather$/ });
await suggestion.waitFor();
await page.screenshot({ path: `${pictures}/unknown-word.png` });
const answer = page.waitForResponse((response) => response.url().endsWith("/_vedge/plan"));
await suggestion.click();
const { seconds, items } = await (await answer).json();
await playsThrough("the page", seconds);
await page.locator("li button").nth(items.length - 2).click();
await page.locator(`li:nth-child(${items.length - 1}) [aria-current=true]`).waitFor();
await page.screenshot({ path: `${pictures}/phone.png` });
assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "nothing sticks out");
await page.setViewportSize({ width: 1000, height: 1000 });
await page.screenshot({ path: `${pictures}/desk.png` });
await playsThrough("the page, after a jump back", seconds);

await page.goto(`${edge}/index.html`);
await page.evaluate((playlist) => {
  const hls = new Hls(), video = document.querySelector("video");
  hls.on(Hls.Events.ERROR, (_, { fatal, details }) => fatal && reportError(new Error(details)));
  hls.loadSource(playlist);
  hls.attachMedia(video);
  video.autoplay = true;
}, plan.playlist);
await playsThrough("hls.js", plan.seconds);

await page.reload();
if (await page.evaluate(() => document.querySelector("video").canPlayType("application/vnd.apple.mpegurl"))) {
  await page.evaluate((src) => void Object.assign(document.querySelector("video"), { src, autoplay: true }), plan.playlist);
  await playsThrough("its own HLS", plan.seconds);
} else {
  console.log("skip this Chromium has no HLS of its own");
}
await browser.close();
