// Headless Chromium, whose microphone beeps at `MICROPHONE_HERTZ`.

import assert from "node:assert/strict";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";

import { chromium } from "playwright-core";

import { PASSWORD, PATIENCE_MS, TOKEN, until } from "./site.js";
import { writeTone } from "./sound.js";

export const MICROPHONE_HERTZ = 1200;
export const DESKTOP = { viewport: { width: 1440, height: 860 } };
export const PHONE = { viewport: { width: 390, height: 780 }, hasTouch: true, isMobile: true };

const AXE = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");

export async function launch(scope) {
  const places = process.env.PATH.split(delimiter);
  const names = ["chromium", "chromium-browser", "google-chrome"];
  const executablePath =
    process.env.CHROMIUM ?? names.flatMap((name) => places.map((place) => join(place, name))).find(existsSync);
  assert(executablePath, "install Chromium, or name it in CHROMIUM");
  const folder = mkdtempSync(join(tmpdir(), "talkburst-"));
  const args = [
    "--use-fake-device-for-media-stream",
    `--use-file-for-fake-audio-capture=${writeTone(join(folder, "microphone.wav"), MICROPHONE_HERTZ)}`,
    "--allow-loopback-in-peer-connection",
    // Nothing may leave this machine: no multicast DNS, and no name is looked up.
    "--disable-features=WebRtcHideLocalIpsWithMdns,MediaRouter",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--deny-permission-prompts",
  ];
  const browser = await chromium.launch({ executablePath, args });
  scope.after(async () => {
    await browser.close();
    rmSync(folder, { recursive: true });
  });
  return browser;
}

/** Runs in the page. It listens to what the page's speaker plays, and notes the page's own tones. */
function eavesdrop() {
  window.tones = [];
  const start = OscillatorNode.prototype.start;
  OscillatorNode.prototype.start = function (time) {
    window.tones.push(this.frequency.value);
    return start.call(this, time);
  };
  const play = HTMLMediaElement.prototype.play;
  HTMLMediaElement.prototype.play = function () {
    window[this.srcObject ? "speaker" : "player"] = this;
    return play.call(this);
  };
  window.peakLevel = async (hertz, milliseconds) => {
    if (!window.speaker || window.speaker.paused) return -Infinity;
    const context = new AudioContext();
    const analyser = new AnalyserNode(context, { fftSize: 2048, smoothingTimeConstant: 0 });
    context.createMediaStreamSource(window.speaker.srcObject).connect(analyser);
    const [bins, bin] = [new Float32Array(1024), Math.round((hertz * 2048) / context.sampleRate)];
    let peak = -Infinity;
    while (context.currentTime < milliseconds / 1000) {
      await new Promise((done) => setTimeout(done, 20));
      analyser.getFloatFrequencyData(bins);
      peak = Math.max(peak, bins[bin]);
    }
    await context.close();
    return peak;
  };
}

/** A page of its own browser profile. A script error, a breach of its policy or a foreign request fails the test. */
export async function open(scope, browser, url, { tiles, ...options } = {}) {
  const context = await browser.newContext({ ...DESKTOP, permissions: ["microphone"], ...options });
  const [page, faults] = [await context.newPage(), []];
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on(
    "console",
    (message) => /Content.Security.Policy|Trusted/i.test(message.text()) && faults.push(message.text()),
  );
  page.on(
    "request",
    (request) =>
      [new URL(url).origin, tiles, "null"].includes(new URL(request.url()).origin) || faults.push(request.url()),
  );
  scope.after(() => assert.deepEqual(faults, []));
  await page.addInitScript(eavesdrop);
  await page.goto(url);
  return Object.assign(page, {
    button: (name) => page.getByRole("button", { name, exact: typeof name === "string" }),
    tile: (group) => page.locator(`[data-group="${group}"]`),
    see: (text, within = page) => within.getByText(text).first().waitFor(),
    /** In decibels below full scale. */
    level: (hertz) => page.evaluate((hertz) => window.peakLevel(hertz, 600), hertz),
    hears: (hertz) => until(`${hertz} Hz from the speaker`, async () => (await page.level(hertz)) > -45),
    falls: (hertz) => until(`the end of ${hertz} Hz`, async () => (await page.level(hertz)) < -70),
    async signIn(user, password = PASSWORD) {
      await page.getByLabel("User", { exact: true }).fill(user);
      await page.getByLabel("Password").fill(password);
      await page.keyboard.press("Enter");
    },
    async isReady() {
      for (const lamp of ["Connected", "Audio"])
        await page.locator(".lamps .is-on", { hasText: lamp }).waitFor({ state: "attached" });
    },
    async unlock() {
      await page.getByRole("link", { name: "Administration" }).click();
      await page.getByLabel("Token").fill(TOKEN);
      await page.keyboard.press("Enter");
      await page.getByRole("heading", { name: "Health" }).waitFor();
    },
    /** In both themes. */
    async isAccessible() {
      await page.evaluate(AXE);
      for (const colorScheme of ["light", "dark"]) {
        await page.emulateMedia({ colorScheme });
        const { violations } = await page.evaluate(() => window.axe.run({ preload: false }));
        const grave = violations.filter(({ impact }) => impact === "serious" || impact === "critical");
        assert.deepEqual(
          grave.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${colorScheme} ${id}: ${html}`)),
          [],
        );
      }
    },
  });
}

export async function desk(scope, browser, url, user, options) {
  const page = await open(scope, browser, url, options);
  await page.signIn(user);
  await page.isReady();
  return page;
}
