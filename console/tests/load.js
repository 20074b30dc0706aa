// Measures the page with 50 talking groups and 5,000 users. `scripts/bench console` runs it.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { test } from "node:test";

import { desk, launch } from "./harness/browser.js";
import { PASSWORD, PROGRAM, run, Site, until } from "./harness/site.js";

const [GROUPS, USERS, SECONDS, LIMIT_MS] = [50, 5000, 60, 200];
const WORK = ["bench", "load", "--groups", `${GROUPS}`, "--seconds", `${SECONDS + 20}`];
const env = { TALKBURST_PASSWORD: PASSWORD };

/** The load's own fleet, with a dispatcher in each talking group, and other members up to `USERS`. */
function fleet() {
  const text = execFileSync(PROGRAM, [...WORK, "--print-fleet"], { env, encoding: "utf8" });
  const others = Array.from({ length: USERS - 1 - text.match(/\[\[user]]/g).length }, (_, n) => `user-${n}`);
  const user = (id, more = "") => `[[user]]\nid = "${id}"\npassword = "${PASSWORD}"\n${more}\n`;
  const join = (line, group) => {
    const added = ["dispatcher", ...others.filter((_, n) => n % GROUPS === Number(group))];
    return group < GROUPS ? line + added.map((id) => `"${id}", `).join("") : line;
  };
  const dispatcher = `[[role]]\nid = "desk"\nallow = ["see-groups", "private-call"]\n${user("dispatcher", 'role = "desk"')}`;
  return {
    others,
    text: text.replace(/id = "group-(\d+)"\nmembers = \[/g, join) + dispatcher + others.map((id) => user(id)).join(""),
  };
}

/** Runs in the page. A talker has shown once the frame with that name in the tile has been drawn. */
function measure() {
  window.figures = { talker: [], input: [], task: [] };
  const [seen, { parse }] = [new Map(), JSON];
  const afterPaint = (act) => requestAnimationFrame(() => setTimeout(act));
  const follow = (group, name, since) =>
    requestAnimationFrame(() => {
      const shows = document.querySelector(`[data-group="${group}"] .talker`)?.textContent === name;
      if (shows) setTimeout(() => window.figures.talker.push(Date.now() - since));
      else if (Date.now() < since + 2000) follow(group, name, since);
      else window.figures.talker.push(Infinity);
    });
  JSON.parse = (text) => {
    const news = parse(text);
    for (const { id, talkers } of news.board?.tiles ?? []) {
      const name = talkers[0]?.who.name;
      if (name && seen.has(id) && seen.get(id) !== name) follow(id, name, talkers[0].since);
      seen.set(id, name);
    }
    return news;
  };
  addEventListener("keydown", ({ timeStamp }) =>
    afterPaint(() => window.figures.input.push(performance.now() - timeStamp)),
  );
  new PerformanceObserver((list) =>
    window.figures.task.push(...list.getEntries().map(({ duration }) => duration)),
  ).observe({ type: "longtask" });
}

test("the console under load", async (t) => {
  const { others, text } = fleet();
  const [site, browser] = await Promise.all([Site.start(t, { fleet: text, config: "" }), launch(t)]);
  const lines = others.map((id) => `${id};[authentication username=${id} password=${PASSWORD}]\n`);
  writeFileSync(site.path("users.csv"), `SEQUENTIAL\n${lines.join("")}`);
  const scenario = resolve(import.meta.dirname, "../../benches/peers/register.xml");
  const sipp = `127.0.0.1:${site.sip} -i 127.0.0.1 -r 500 -m ${others.length} -nostdin -inf ${site.path("users.csv")} -sf ${scenario}`;
  await run(t, sipp.split(" "), { program: "sipp" }).exited;
  const page = await desk(t, browser, site.url, "dispatcher", { viewport: { width: 1920, height: 1080 } });
  const load = run(t, [...WORK, "--server", `udp://127.0.0.1:${site.sip}`], { env });
  await until("the groups to talk", async () => (await page.locator(".talker").count()) > 0.9 * GROUPS);
  if (process.argv[2]) await page.screenshot({ path: process.argv[2] });

  await page.evaluate(measure);
  for (const end = Date.now() + SECONDS * 1000; Date.now() < end; await page.waitForTimeout(1000))
    await page.keyboard.press(".");
  const [figures, { radios, users }] = [await page.evaluate(() => window.figures), await site.api("GET status")];
  assert.equal(load.exitCode, null, load.log);
  const at = (times, share) => Math.round(times.toSorted((a, b) => a - b)[Math.ceil(share * times.length) - 1] ?? 0);
  const row = (name, times) =>
    console.log(`| ${name} | ${times.length} | ${[0.5, 0.95, 0.99, 1].map((share) => at(times, share)).join(" | ")} |`);
  console.log(
    `${users} users, ${radios} radios signed in, Chromium ${browser.version()}\n| ms | Count | p50 | p95 | p99 | max |`,
  );
  row("From a grant until its talker shows", figures.talker);
  row("From a key until the next group shows as selected", figures.input);
  row("Tasks of the page over 50 ms", figures.task);
  assert(figures.talker.length > 500 && at(figures.talker, 0.99) <= LIMIT_MS && at(figures.input, 0.99) <= LIMIT_MS);
  assert.doesNotMatch(site.server.log, /a desk has closed/);
});
