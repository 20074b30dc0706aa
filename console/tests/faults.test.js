import assert from "node:assert/strict";
import { test } from "node:test";

import { desk, launch, open } from "./harness/browser.js";
import { RADIO_HERTZ, run, Site, until } from "./harness/site.js";

test("a dead network releases the floor, shows as such, and is recovered from", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const cable = await site.cable();
  const [page, alice] = [await desk(t, browser, cable.url, "dave"), await site.radio("alice", "ops")];
  await page.keyboard.down("Space");
  await page.see("Fire Control (you)");
  cable.isCut = true;
  await until("the release", async () => (await site.talkers()).length === 0);
  await page.see("Not connected since");
  await page.see("No live data", page.tile("ops"));
  assert.doesNotMatch(await page.locator("main").innerText(), /\(you\)|Talking|affiliated/);
  await page.isAccessible();

  cable.isCut = false;
  await page.isReady();
  assert.deepEqual(await site.talkers(), [], "a key that is still down does not talk by itself");
  await alice.press();
  await page.hears(RADIO_HERTZ);
});

test("the page outlasts a server that is killed, and follows the fleet", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const page = await desk(t, browser, site.url, "dave");
  // It is stored after the session is.
  await site.api("PATCH groups/tactical", { members: ["alice"] });
  await page.tile("tactical").waitFor({ state: "detached" });
  await site.server.stop();
  await page.see("Not connected since");
  await site.serve();
  await page.isReady();
  await site.api("PUT groups/fresh", { members: ["alice", "dave"] });
  await page.see("1 affiliated", page.tile("fresh"));
  await (await site.radio("alice", "fresh")).press();
  await page.hears(RADIO_HERTZ);

  await site.api("PATCH users/dave", { password: "another" });
  await page.see("Your session has ended");
  await page.signIn("dave");
  await page.see("The user or the password is wrong");
  await page.isAccessible();
  await page.signIn("dave", "another");
  await page.isReady();
  await page.button("Settings").click();
  await page.button("Sign out").click();
  await page.button("Sign in").waitFor();
});

test("without a microphone the page says so and listens, and takes one when it is allowed", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [page, alice] = [
    await desk(t, browser, site.url, "dave", { permissions: [] }),
    await site.radio("alice", "ops"),
  ];
  await page.see("The microphone is blocked");
  await page.keyboard.press("Space");
  await page.see("You cannot talk, because there is no microphone");
  await alice.press();
  await page.hears(RADIO_HERTZ);
  await page.context().grantPermissions(["microphone"]);
  await page.locator(".lamps .is-on", { hasText: "Microphone" }).waitFor();
  await page.keyboard.down("Space");
  await alice.expect("floor_revoked");
});

test("an alias full of HTML is text everywhere", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [page, mallory] = [await desk(t, browser, site.url, "dave"), await site.radio("mallory", "ops")];
  const { alias } = await site.api("GET users/mallory");
  const showsAsText = async (selector) => {
    await page.see(alias, page.locator(selector));
    assert.equal(await page.locator("img:not(.brand img)").count(), 0);
  };
  await mallory.press("emergency");
  for (const place of [".tile", ".emergency", ".members", ".activity"]) await showsAsText(place);
  await page.getByRole("link", { name: "History" }).click();
  await showsAsText("table");
  await page.unlock();
  await page.getByRole("link", { name: "Users" }).click();
  await showsAsText("table");
});

test("the demo's link opens a page that is alive", async (t) => {
  const [demo, browser] = [run(t, ["demo", "--port", "0"]), await launch(t)];
  const [link] = await until("the link", () => /http:\S+#key=\w+/.exec(demo.log));
  const page = await open(t, browser, link);
  await page.isReady();
  await page.tile("fire-ops").locator(".talker").waitFor();
  assert.doesNotMatch(page.url(), /key/);
  await page.getByRole("link", { name: "Administration" }).click();
  await page.see("Taking calls");
  await (await open(t, browser, `${link}0`)).see("This link is not of the demo that runs now");
  await demo.stop("SIGTERM");
});
