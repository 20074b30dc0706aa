import assert from "node:assert/strict";
import { test } from "node:test";

import { desk, launch, MICROPHONE_HERTZ, open } from "./harness/browser.js";
import { RADIO_HERTZ, Site, TOKEN, until } from "./harness/site.js";
import { secondsOf } from "./harness/sound.js";

test("an administrator suspends, enables and wipes a user", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [alice, page] = await Promise.all([site.radio("alice", "ops"), open(t, browser, site.url)]);
  await page.button(/token/).click();
  await page.getByLabel("Token").fill(TOKEN);
  await page.keyboard.press("Enter");
  await page.getByRole("link", { name: "Users" }).click();
  const set = async (state, save) => {
    await page.button("alice").click();
    await page
      .getByRole("dialog")
      .getByLabel(/^State/)
      .selectOption(state);
    await page.isAccessible();
    await page.button(save).click();
    await page.getByRole("dialog").waitFor({ state: "hidden" });
  };

  await set("suspended", "Save");
  await alice.expect("restrained", ({ state }) => state === "suspended");
  await set("enabled", "Save");
  await until("her return", async () => (await site.api("GET sign-ins")).items.length > 0);
  await set("wiped", "Wipe alice");
  await alice.expect("restrained", ({ state }) => state === "wiped");
});

test("a desk hears and is heard in an end-to-end group that trusts the server", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t, { signsOn: true }), launch(t)]);
  await site.api("PATCH groups/ops", { end_to_end: true, trusted_endpoint: true });
  await until("its key", async () => (await site.api("GET audit")).items.some((it) => it.action === "group.rekey"));
  const [page, alice] = [await desk(t, browser, site.url, "dave"), await site.radio("alice", "ops")];
  await alice.press();
  assert((await alice.expect("call_started")).end_to_end);
  await page.hears(RADIO_HERTZ);

  await page.keyboard.down("Space");
  await alice.expect("floor_revoked");
  await page.see("Fire Control (you)");
  await page.waitForTimeout(2500);
  await page.keyboard.up("Space");
  await alice.expect("talkburst_heard");
  assert(secondsOf(MICROPHONE_HERTZ, await alice.quit()) > 0.5);
});
