import assert from "node:assert/strict";
import { test } from "node:test";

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
