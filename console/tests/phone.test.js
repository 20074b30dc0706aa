import assert from "node:assert/strict";
import { test } from "node:test";

import { desk, launch, PHONE } from "./harness/browser.js";
import { RADIO_HERTZ, Site, until } from "./harness/site.js";

const from = (user) => (event) => JSON.stringify(event).includes(user);
const order = (site, what) => site.api("POST orders", { by: "dave", ...what });
const start = (t) => Promise.all([Site.start(t), launch(t)]);

async function holdEmergency(page) {
  await page.locator(".panic").focus();
  await page.keyboard.down("Enter");
  await page.button(/End that/).waitFor();
  await page.keyboard.up("Enter");
}

test("a phone is in a patch through its group, shows its talker, and gets its alerts", async (t) => {
  const [site, browser] = await start(t);
  const bob = await site.radio("bob", "tactical");
  // Its name would come first.
  await order(site, { action: "regroup", groups: ["ops", "tactical"], alias: "Incident" });
  const page = await desk(t, browser, site.url, "mallory", PHONE);
  await page.see("In Incident");
  assert.deepEqual(await page.locator("option").allInnerTexts(), ["Operations"]);
  await bob.press();
  await page.see("Ladder 2", page.locator(".display"));
  await page.hears(RADIO_HERTZ);
  await page.see("Hold to queue");
  bob.tell("release");
  bob.tell("alert");
  await page.see("Emergency alert Ladder 2 in Incident");
  await page.see("Hold to talk");
  await page.keyboard.down("Space");
  await bob.expect("floor_taken", from("mallory"));
});

test("a phone that is taken out of its group says so, until it joins again", async (t) => {
  const [site, browser] = await start(t);
  const [page, bob] = [await desk(t, browser, site.url, "alice", PHONE), await site.radio("bob", "ops")];
  await bob.press();
  await page.see("Ladder 2");
  await order(site, { action: "deaffiliate", user: "alice", group: "ops" });
  await page.see("A dispatcher took you out of this group");
  await page.see("Not in the group");
  assert.equal(await page.getByText("Ladder 2").count(), 0);
  await page.isAccessible();
  await page.button("Join again").tap();
  await page.see("Ladder 2");
  await page.hears(RADIO_HERTZ);
});

test("a phone shows who talks in a system call or a user regroup", async (t) => {
  const [site, browser] = await start(t);
  const [page, dave] = [await desk(t, browser, site.url, "alice", PHONE), await site.radio("dave")];
  await site.api("PUT users/alice/location", { latitude: 50, longitude: 7 });
  for (const what of [
    { alias: "Everyone", system: true, area: "50,7,1km" },
    { alias: "Search party", users: ["alice"] },
  ]) {
    const { id } = await order(site, { action: "regroup", ...what });
    await dave.expect("regroup");
    await dave.press(id);
    for (const text of [`In ${what.alias}`, "Fire Control"]) await page.see(text, page.locator(".display"));
    assert.equal(await page.getByLabel("Group").inputValue(), "ops");
    dave.tell("release");
    await page.see("Idle");
  }
});

for (const keys of [["emergency_group"], ["alert_group"], ["emergency_group", "alert_group"]]) {
  test(`with ${keys.join(" and ")}, a phone's emergency button makes the railway call`, async (t) => {
    const [site, browser] = await start(t);
    await site.api("PUT areas/rest", { default: true, dispatchers: ["dave"] });
    await site.api("PUT groups/rail", { alias: "Railway", gather_radius: "5km", gather_roles: ["crew"] });
    await site.api("PATCH users/alice", Object.fromEntries(keys.map((key) => [key, "rail"])));
    const [page, bob] = [await desk(t, browser, site.url, "alice", PHONE), await site.radio("bob")];
    for (const user of ["alice", "bob"]) await site.api(`PUT users/${user}/location`, { latitude: 50, longitude: 7 });
    await holdEmergency(page);
    await bob.expect("alert");
    await page.see("to Railway");
    await page.keyboard.down("Space");
    await bob.expect("floor_taken", from("alice"));
    await page.see("Emergency alert and call You in Railway");
    const groups = async (path) => (await site.api(`GET ${path}`)).items.map(({ group }) => group);
    assert.deepEqual([await groups("alerts"), await groups("emergencies")], [["rail-1"], ["rail-1"]]);
    await page.keyboard.up("Space");
    await page.button(/End that/).tap();
    await until("the end", async () => (await groups("alerts")).length + (await groups("emergencies")).length === 0);
    await page.see("to Operations");
  });
}

test("in its own emergency a small phone shows the banner and the talker whole, and can end it all", async (t) => {
  const [site, browser] = await start(t);
  const page = await desk(t, browser, site.url, "alice", { ...PHONE, viewport: { width: 375, height: 620 } });
  await holdEmergency(page);
  const toast = await page.locator(".notice").boundingBox();
  const banner = await page.locator(".banners").boundingBox();
  assert(toast.y >= banner.y + banner.height, "the toast is below the banner");
  await page.keyboard.down("Space");
  await page.see("Emergency alert and call");
  await page.see("Engine 1 (you)");
  const box = (part) => page.locator(part).boundingBox();
  const [display, upper, panic] = [await box(".display"), await box(".upper"), await box(".panic")];
  assert(display.y + display.height <= upper.y + upper.height + 1, "the talker is not clipped");
  assert(panic.y + panic.height <= 620);
  await page.keyboard.up("Space");
  await page.button(/End that/).tap();
  await page.locator(".emergency").waitFor({ state: "detached" });
  const { alerts, emergencies } = await site.api("GET status");
  assert.deepEqual([alerts, emergencies], [0, 0]);
});
