import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { desk, launch } from "./harness/browser.js";
import { RADIO_HERTZ, Site, until } from "./harness/site.js";

const ALARM_HERTZ = 1320;

async function alarmsWithin(page, milliseconds) {
  await page.evaluate(() => (window.tones = []));
  await page.waitForTimeout(milliseconds);
  return page.evaluate((hertz) => window.tones.includes(hertz), ALARM_HERTZ);
}

test("an emergency sounds at every desk until one acknowledges it, and outlasts a restart", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [dave, erin] = [await desk(t, browser, site.url, "dave"), await desk(t, browser, site.url, "erin")];
  const alice = await site.radio("alice", "ops");
  alice.tell("alert 50.9413 6.9583");
  for (const page of [dave, erin]) {
    for (const text of [
      "Emergency alert Engine 1 in Operations",
      /Since \d\d:\d\d:\d\d/,
      "50.9413, 6.9583",
      "Not acknowledged",
    ])
      await page.see(text);
    await until("the alarm", () => alarmsWithin(page, 1500));
  }
  await dave.isAccessible();
  await erin.keyboard.press("a");
  await dave.see("Acknowledged by Second Desk");
  assert.equal(await alarmsWithin(dave, 3000), false);
  assert.equal(await erin.button("Cancel emergency").count(), 0);
  await dave.isAccessible();

  const since = /Since \S+/.exec(await dave.locator(".emergency").innerText())[0];
  await site.server.stop("SIGTERM");
  await dave.see("Last known");
  await site.serve();
  await dave.isReady();
  for (const text of [since, "Acknowledged by Second Desk"]) await dave.see(text);

  // A call on top of the alert is news, and is played although the group is muted.
  await dave.button("Mute Operations").click();
  await alice.press("emergency");
  await dave.see("Emergency alert and call");
  await dave.hears(RADIO_HERTZ);
  await dave.button("Acknowledge").click();
  await erin.see("Acknowledged by Fire Control");
  await dave.button("Cancel emergency").click();
  await dave.button("End it").click();
  await erin.see("The emergency of Engine 1 has ended");
  const { alerts, emergencies } = await site.api("GET status");
  assert.deepEqual([alerts, emergencies], [0, 0]);
});

test("an emergency reaches a desk that has left the group, and a crew member cannot acknowledge it", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [dave, bob] = [await desk(t, browser, site.url, "dave"), await desk(t, browser, site.url, "bob")];
  await dave.button("Monitor Tactical").click();
  await until(
    "the desk to leave",
    async () => !(await site.api("GET sign-ins?user=dave")).items[0].groups.includes("tactical"),
  );
  await dave.getByRole("link", { name: "History" }).click();
  await (await site.radio("alice", "tactical")).press("emergency");
  await dave.see("Emergency call Engine 1 in Tactical");
  await dave.hears(RADIO_HERTZ);

  await bob.button("Silence").click();
  const refusal = await bob.evaluate(async () => {
    const socket = new WebSocket(`ws://${location.host}/console/desk`);
    return new Promise((resolve) => {
      socket.onmessage = ({ data }) => {
        const { board, notice } = JSON.parse(data);
        const since = board?.tiles.find(({ id }) => id === "tactical")?.distresses[0]?.since;
        if (since) socket.send(JSON.stringify({ order: "acknowledge", group: "tactical", since }));
        if (notice?.is_refusal) resolve(notice.text);
      };
    });
  });
  assert.equal(refusal, "not permitted to acknowledge");
  await until("the alarm", () => alarmsWithin(dave, 1500));
  await dave.see("Not acknowledged");
});

test("an emergency goes above hazard alerts, and what does not fit is counted", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const walkers = Array.from({ length: 9 }, (_, number) => `walker${number}`);
  for (const id of walkers) await site.api(`PUT users/${id}`, { organization: "fire", password: "secret" });
  await site.api("PATCH groups/tactical", { members: ["dave", ...walkers] });
  await site.api("POST orders", { by: "dave", action: "hazard", group: "tactical", area: "50,7,1km", name: "Gas" });
  const dave = await desk(t, browser, site.url, "dave", { viewport: { width: 1366, height: 680 } });
  for (const id of walkers) await site.api(`PUT users/${id}/location`, { latitude: 50, longitude: 7 });
  await dave.see("walker8");
  assert.deepEqual(await dave.tile("tactical").locator(".tag").allTextContents(), ["Hazard"]);
  await dave.button(/^\d more: \d hazard alerts$/).click();
  await until("the list to scroll", () => dave.locator(".banners").evaluate((list) => list.scrollTop > 0));

  (await site.radio("alice", "ops")).tell("alert");
  await dave.see("Emergency alert Engine 1", dave.locator(".banner").first());
  const inSight = async () => {
    const { y, height } = await dave.locator(".banners").boundingBox();
    const lines = await dave.locator(".banner [role=alert]").all();
    const boxes = await Promise.all(lines.map((line) => line.boundingBox()));
    return boxes.map((box) => box.y >= y - 1 && box.y + box.height <= y + height + 1);
  };
  const seen = await inSight();
  const rest = seen.filter((it) => !it).length;
  assert(seen[0] && seen.length === 10 && rest > 0, `${seen}`);
  await dave.button(`${rest} more: ${rest} hazard alerts`).waitFor();
  await dave.isAccessible();
  await dave.keyboard.press("a");
  await dave.see("Acknowledged by Fire Control", dave.locator(".banner").first());
  await dave.see("Emergency alert Engine 1", dave.locator(".banner").first());
  await dave.button(/^\d more/).click();
  await dave.button(/more: 1 emergency/).waitFor();
});

test("a desk that signs in late notes an alert with its own time, and the map names its user in full", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  await site.api("PATCH groups/ops", { alias: "Operations of the northern district" });
  const alice = await site.radio("alice", "ops");
  alice.tell("alert 50.9413 6.9583");
  await until("the alert", async () => (await site.api("GET alerts")).items.length > 0);
  await sleep(1100);
  const dave = await desk(t, browser, site.url, "dave");
  const [, since] = /Since (\S+)/.exec(await dave.locator(".emergency").innerText());
  assert.equal(await dave.locator(".activity li", { hasText: "Emergency alert" }).locator("time").innerText(), since);
  await dave.getByRole("link", { name: "Map" }).click();
  const name = dave.locator(".members .is-alert .place span");
  assert(await name.evaluate((it) => it.scrollWidth <= it.clientWidth));
});
