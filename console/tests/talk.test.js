import assert from "node:assert/strict";
import { test } from "node:test";

import { desk, launch, MICROPHONE_HERTZ, PHONE } from "./harness/browser.js";
import { RADIO_HERTZ, Site, until } from "./harness/site.js";
import { secondsOf } from "./harness/sound.js";

async function scene(t, user = "dave", options = {}) {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  return { site, browser, page: await desk(t, browser, site.url, user, options) };
}

const from = (user) => (event) => event.talker.id === `sip:${user}@example.org`;

test("a dispatcher hears a radio, overrides it, and is heard", async (t) => {
  const { site, page } = await scene(t);
  const [alice, bob] = [await site.radio("alice", "ops"), await site.radio("bob", "ops")];
  assert((await page.level(RADIO_HERTZ)) < -70);
  await alice.press();
  await page.hears(RADIO_HERTZ);
  bob.tell("press");
  for (const text of ["Engine 1", "County Fire", /\d (min|s) left/, "1 waiting: Ladder 2", "3 affiliated"])
    await page.see(text, page.tile("ops"));
  await page.isAccessible();
  bob.tell("release");
  await page.tile("ops").getByText("waiting").waitFor({ state: "detached" });

  await page.see("Hold to override");
  await page.keyboard.down("Space");
  await alice.expect("floor_revoked");
  await bob.expect("floor_taken", from("dave"));
  await page.see("Fire Control (you)");
  await page.waitForTimeout(2500);
  await page.keyboard.up("Space");
  await bob.expect("talkburst_heard", from("dave"));
  assert(secondsOf(MICROPHONE_HERTZ, await bob.quit()) > 0.5);
});

test("a monitored group is quieter, can be muted or left, and one key replays it", async (t) => {
  const { site, page } = await scene(t);
  const bob = await site.radio("bob", "yard");
  await until("the desk in the chat", async () =>
    (await site.api("GET calls")).items.some(({ group }) => group === "yard"),
  );
  await bob.press();
  await page.hears(RADIO_HERTZ);
  const monitored = await page.level(RADIO_HERTZ);
  await page.button("Yard").click();
  await until("a louder group", async () => (await page.level(RADIO_HERTZ)) > monitored + 6);
  await page.getByLabel("Volume of Yard").fill("0.1");
  await until("a quieter group", async () => (await page.level(RADIO_HERTZ)) < monitored - 6);
  await page.button("Mute Yard").click();
  await page.falls(RADIO_HERTZ);
  bob.tell("release");
  await page.see("Floor free", page.tile("yard"));

  await page.keyboard.press("r");
  await page.see("Replay of Ladder 2 in Yard");
  await page.hears(RADIO_HERTZ);
  await page.keyboard.press(".");
  await page.button("Monitor Yard").click();
  await until(
    "the desk to leave",
    async () => (await site.api("GET sign-ins?user=dave")).items[0].groups.join() === "ops,tactical",
  );
});

test("a pedal talks to several groups at once, and losing the focus releases them", async (t) => {
  const { site, page } = await scene(t);
  const radios = [await site.radio("alice", "ops"), await site.radio("bob", "tactical")];
  await page.button("Settings").click();
  await page.isAccessible();
  await page.button(/^Talk, while held/).click();
  await page.keyboard.press("F9");
  await page.keyboard.press("Escape");
  await page.button("Also talk to Tactical").click();
  await page.keyboard.down("F9");
  await until("both floors", async () => (await site.talkers()).join() === "dave in ops,dave in tactical");
  await page.waitForTimeout(2500);
  await page.evaluate(() => dispatchEvent(new Event("blur")));
  for (const radio of radios) {
    await radio.expect("talkburst_heard", from("dave"));
    assert(secondsOf(MICROPHONE_HERTZ, await radio.quit()) > 0.5);
  }
  assert.deepEqual(await site.talkers(), []);
});

test("a dispatcher revokes, sends a tone, and broadcasts", async (t) => {
  const { site, page } = await scene(t);
  const alice = await site.radio("alice", "ops");
  await alice.press();
  await page.button("Revoke").click();
  await alice.expect("floor_revoked");
  await page.button("Steady").click();
  await alice.expect("talkburst_heard", from("dave"));
  await page.button(/^Broadcast/).hover();
  await page.mouse.down();
  await alice.expect("call_started", (event) => event.broadcast);
  await page.see("Broadcast", page.tile("ops"));
  await page.mouse.up();
  assert(secondsOf(1000, await alice.quit()) > 1);
});

test("a desk has no more rights than its user", async (t) => {
  const { site, page } = await scene(t, "erin");
  const alice = await site.radio("alice", "ops");
  await alice.press();
  await page.see("Hold to queue");
  await page.keyboard.down("Space");
  await page.see("Number 1 in the queue");
  assert.deepEqual(await site.talkers(), ["alice in ops"]);
  assert.doesNotMatch(await page.locator("main").innerText(), /Revoke|Tactical|affiliated|Ladder 2/);
  alice.tell("release");
  await alice.expect("floor_taken", from("erin"));
  await page.keyboard.up("Space");
  await page.see("Floor free");

  await (await site.radio("covert", "ops")).press();
  await page.see("Unidentified", page.tile("ops"));
  assert.doesNotMatch(await page.content(), /covert|Night Owl/);
});

test("private calls and call-back requests go both ways", async (t) => {
  const { site, page } = await scene(t);
  const alice = await site.radio("alice", "ops");
  await page.button("Ask Engine 1 to call back").click();
  await alice.expect("call_back", (event) => event.kind === "request");
  await page.button("Call Engine 1").click();
  await page.see("privately to Engine 1");
  await page.keyboard.down("Space");
  await alice.expect("floor_taken", (event) => event.group === "@dave");
  await page.keyboard.up("Space");
  await page.button("Hang up").click();
  await alice.expect("call_ended");

  alice.tell("call dave manual");
  await page.button("Answer").click();
  await alice.press("@dave");
  await page.see(/Engine 1\s+is talking/);
  await page.hears(RADIO_HERTZ);
  await page.isAccessible();
  alice.tell("leave @dave");
  await page.see("to Operations");

  alice.tell("call dave duplex");
  await page.see("privately to Engine 1");
  await page.keyboard.down("Space");
  await page.button(/^Talking/).waitFor();
  await page.keyboard.up("Space");
  await page.button("Hang up").click();
  await page.see("to Operations");

  alice.tell("call-back dave urgent");
  await page.see("Urgent call-back request");
  await page.button("Call back").click();
  await alice.expect("ringing", (event) => event.caller);
});

test("on a phone the page is a radio, with an emergency button that must be held", async (t) => {
  const { site, page } = await scene(t, "alice", PHONE);
  const bob = await site.radio("bob", "tactical");
  await page.getByLabel("Group").selectOption("tactical");
  await until(
    "one group",
    async () => (await site.api("GET sign-ins?user=alice")).items[0].groups.join() === "tactical",
  );
  await bob.press();
  await page.see("Ladder 2");
  await page.hears(RADIO_HERTZ);
  await page.isAccessible();
  bob.tell("release");

  const device = await page.context().newCDPSession(page);
  const touch = async (name) => {
    const { x, y } = await page.button(name).boundingBox();
    await device.send("Input.dispatchTouchEvent", { type: "touchStart", touchPoints: [{ x: x + 40, y: y + 30 }] });
  };
  const lift = () => device.send("Input.dispatchTouchEvent", { type: "touchEnd", touchPoints: [] });
  await page.see("Hold to talk");
  await touch(/Hold to talk/);
  await bob.expect("floor_taken", from("alice"));
  await page.button(/Emergency/).evaluate((button) => {
    for (const type of ["keydown", "keyup"]) button.dispatchEvent(new KeyboardEvent(type, { key: "Enter" }));
  });
  await page.waitForTimeout(2500);
  await lift();
  await bob.expect("talkburst_heard", from("alice"));
  assert.deepEqual((await site.api("GET alerts")).items, []);

  await touch(/Emergency/);
  await bob.expect("alert");
  await lift();
  await page.setViewportSize({ width: 375, height: 600 });
  await page.button("Cancel emergency").waitFor();
  for (const part of [page.locator(".talk span"), page.locator(".panic")]) {
    const { y, height } = await part.boundingBox();
    assert(height > 15 && y + height <= 600, "a banner leaves room for the buttons");
  }
  await page.button("Cancel emergency").tap();
  await page.button("End it").tap();
  await bob.expect("alert_cancelled");
  assert(secondsOf(MICROPHONE_HERTZ, await bob.quit()) > 0.5);
});
