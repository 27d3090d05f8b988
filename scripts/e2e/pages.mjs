// Drives the watch page and the status page in Chromium, as on a phone and with a keyboard.
// Usage: node pages.mjs MODULES CHROMIUM EDGE ADMIN CLIP PICTURES
import assert from "node:assert/strict";
import { createRequire } from "node:module";

const [modules, executablePath, edge, admin, clip, pictures] = process.argv.slice(2);
const { chromium } = createRequire(`${modules}/`)("playwright-core");
const browser = await chromium.launch({ executablePath, args: ["--autoplay-policy=no-user-gesture-required"] });
const PHONE = { width: 390, height: 780 }, DESK = { width: 1000, height: 800 };

async function open(url, viewport, prepare = () => {}) {
  const page = await browser.newPage({ viewport });
  page.setDefaultTimeout(180_000);
  Object.assign(page, { asked: [], complaints: [] });
  page.on("request", (request) => page.asked.push(request));
  page.on("pageerror", (error) => page.complaints.push(error.message));
  page.on("console", (line) => line.text().includes("Content Security Policy") && page.complaints.push(line.text()));
  await prepare(page);
  await page.goto(url);
  return page;
}

async function close(page, name, home) {
  await page.screenshot({ path: `${pictures}/${name}.png` });
  assert.deepEqual(page.complaints, []);
  assert.ok(page.asked.every((request) => request.url().startsWith(home) || request.url().startsWith("data:")), "nothing comes from outside");
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "nothing sticks out");
  await page.close();
  console.log(`ok   ${name}`);
}

// The pages allow no string to be run as code, which Playwright's own waiting would do.
async function until(page, what, holds, argument) {
  for (let tries = 0; !(await page.evaluate(holds, argument)); tries++) {
    assert.ok(tries < 900, `it never came to be that ${what}`);
    await page.waitForTimeout(200);
  }
}
const playsPast = (page, time) => until(page, `it plays past ${time}`, (time) => document.querySelector("video").currentTime > time, time);
const picturesShow = (page) => until(page, "the pictures show", () => [...document.images].slice(0, 4).every((image) => image.naturalWidth));
const watch = `${edge}/${clip}?vedge=watch`;

const early = await open(watch, PHONE, (page) => page.route(/vedge=summary/, (route) => route.fulfill({ status: 202, json: { pending: "coming" } })));
await early.locator("#layer", { hasText: "org" }).waitFor();
await early.evaluate(() => document.querySelector("video").play());
await playsPast(early, 0.5);
assert.ok(await early.locator("#browser").isHidden());
await close(early, "watch-before-summary", edge);

const desk = await open(watch, DESK);
const tiles = desk.locator(".play");
await tiles.first().waitFor();
await picturesShow(desk);
const prefetches = () => desk.asked.filter((request) => request.resourceType() === "fetch" && /-\d\d+$/.test(request.headers().range ?? ""));
for (let tries = 0; !prefetches().length; tries++) {
  assert.ok(tries < 100, "lingering prefetches");
  await desk.waitForTimeout(200);
}
await tiles.first().focus();
await desk.keyboard.press("ArrowRight");
await desk.keyboard.press("ArrowRight");
await desk.keyboard.press("Enter");
const time = await tiles.nth(2).evaluate((tile) => tile.key.time);
assert.ok(Math.abs((await desk.evaluate(() => document.querySelector("video").currentTime)) - time) < 1.5, "it plays from the key frame");
await playsPast(desk, time + 0.3);
await desk.selectOption("#quality", "base");
await desk.locator("#layer", { hasText: /^base$/ }).waitFor();
await until(desk, "base is on show", () => document.querySelector("video").videoHeight === 180);
await playsPast(desk, time + 0.3);
await desk.selectOption("#quality", "org");
await until(desk, "the original is on show", () => document.querySelector("video").videoHeight > 180 && document.querySelector("video").readyState > 2);
await close(desk, "watch", edge);

const phone = await open(watch, PHONE);
await phone.locator(".play").first().waitFor();
while (await phone.locator("#fewer").isEnabled()) await phone.click("#fewer");
const coarse = await phone.locator("#where").textContent();
await phone.locator(".open:visible").first().click();
assert.notEqual(await phone.locator("#where").textContent(), coarse, "it drills down");
await phone.keyboard.press("Escape");
assert.equal(await phone.locator("#where").textContent(), coarse, "and comes back");
await phone.click("#faces");
await phone.locator(".face").first().waitFor();
await picturesShow(phone);
await close(phone, "watch-phone", edge);

const name = "<img src=x onerror=alert(1)>.mp4";
const odd = await open(`${edge}/${encodeURIComponent(name)}?vedge=watch`, PHONE);
await odd.locator("#name", { hasText: name }).waitFor();
assert.equal(await odd.locator("#name img").count(), 0);
await close(odd, "watch-odd-name", edge);

for (const [name, viewport] of Object.entries({ status: DESK, "status-phone": PHONE })) {
  const status = await open(admin, viewport);
  await status.locator("#titles td", { hasText: clip }).waitFor();
  const before = await status.locator("polygon").first().getAttribute("points");
  await until(status, "the charts move", (before) => document.querySelector("polygon").getAttribute("points") !== before, before);
  assert.equal(await status.locator("svg").count(), 8);
  await close(status, name, admin);
}
await browser.close();
