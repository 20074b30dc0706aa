import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { test } from "node:test";

import { desk, launch, PHONE } from "./harness/browser.js";
import { RADIO_HERTZ, Site, until } from "./harness/site.js";

const pin = (page, text) => page.locator(".pin", { hasText: text });

async function centreOf(locator) {
  const { x, y, width, height } = await locator.boundingBox();
  return [x + width / 2, y + height / 2];
}

async function drive(radio, latitude, longitude) {
  radio.tell(`move ${latitude} ${longitude} 10`);
  radio.tell("report-location");
  await radio.expect("location_reported");
}

async function openMap(t, site, browser) {
  const page = await desk(t, browser, site.url, "dave");
  await page.getByRole("link", { name: "Map" }).click();
  return page;
}

test("without a tile server the map draws radios, talkers, alerts and areas, also across the date line", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const ring = [
    [179.98, -16.81],
    [-179.98, -16.81],
    [-179.98, -16.79],
    [179.98, -16.81],
  ];
  await site.api("PUT areas/strait", { name: "<i>Strait", geojson: { type: "Polygon", coordinates: [ring] } });
  const [alice, bob] = [await site.radio("alice", "ops"), await site.radio("bob", "ops")];
  await drive(alice, -16.8, 179.99);
  await drive(bob, -16.8, -179.99);
  for (const user of ["covert", "mallory"])
    await site.api(`PUT users/${user}/location`, { latitude: -16.79, longitude: 180 });
  const dave = await openMap(t, site, browser);

  await dave.see("<i>Strait", dave.locator(".canvas"));
  await pin(dave, "<img src=x").waitFor();
  const [[west], [east]] = [await centreOf(pin(dave, "Engine 1")), await centreOf(pin(dave, "Ladder 2"))];
  assert(west > 0 && east - west > 100 && east < 1100, `${west} ${east}`);
  const { x, width } = await dave.locator(".zone").boundingBox();
  assert(
    x < west && x + width > east && width < 2.1 * (east - west),
    "the area is twice as wide as the radios are apart",
  );
  assert.equal(await dave.locator(".pin").count(), 3, "a restricted identity has no pin");

  await alice.press();
  await pin(dave, "Engine 1 · talking").waitFor();
  await dave.hears(RADIO_HERTZ);
  await drive(alice, -16.8, 179.995);
  await until("the pin to move", async () => (await centreOf(pin(dave, "Engine 1")))[0] > west + 20);
  bob.tell("alert");
  await pin(dave, "Ladder 2 · alert").waitFor();
  await dave.isAccessible();
});

test("a drawn shape becomes a system call, a hazard zone or a temporary group", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [alice, bob] = [await site.radio("alice", "ops"), await site.radio("bob", "ops")];
  await drive(alice, 50.94, 6.95);
  await drive(bob, 50.94, 6.99);
  const dave = await openMap(t, site, browser);
  await dave.button("Show all").click();
  await pin(dave, "Ladder 2").waitFor();
  await dave.button("Zoom out").click();
  const [[x, y], [farX]] = [await centreOf(pin(dave, "Engine 1")), await centreOf(pin(dave, "Ladder 2"))];
  const draw = async (tool, points) => {
    await dave.button(`Draw a ${tool}`).click();
    for (const point of points) await dave.mouse.click(...point);
    if (tool === "polygon") await dave.button("Finish").click();
  };

  await draw("circle", [
    [x, y],
    [x + 60, y],
  ]);
  await dave.isAccessible();
  await dave.button("System call").click();
  await dave.see("to System call");
  await dave.keyboard.down("Space");
  await alice.expect("floor_taken");
  assert.deepEqual((await site.api("GET regroups")).items[0].users, ["alice", "dave"]);
  await dave.keyboard.up("Space");

  await draw("polygon", [
    [x - 50, y - 50],
    [x + 50, y - 50],
    [x + 50, y + 50],
    [x + 30, y - 90],
  ]);
  await dave.button("Regroup").click();
  await dave.see(/edges cross/);

  await draw("polygon", [
    [farX - 50, y - 50],
    [farX + 50, y - 50],
    [farX, y + 60],
  ]);
  await dave.button("Regroup").click();
  await bob.expect("regroup");

  await draw("circle", [
    [(x + farX) / 2, y],
    [(x + farX) / 2 + 40, y],
  ]);
  await dave.getByLabel("Name").fill("Gas leak");
  await dave.button("Mark hazard").click();
  await dave.see("Hazard: Gas leak");
  await drive(alice, 50.94, 6.97);
  await alice.expect("alert", ({ hazard }) => hazard === "Gas leak");
  await dave.see("Hazard alert Engine 1 in Operations");
  await dave.button("Clear Gas leak").click();
  await alice.expect("hazard_left");
});

test("groups are patched from their tiles, and a member's radio is steered and listened to", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [erin, bob] = [await site.radio("erin", "ops"), await site.radio("bob", "tactical")];
  const dave = await desk(t, browser, site.url, "dave");
  await dave.button("Patch Operations").click();
  await dave.getByLabel("Tactical", { exact: true }).check();
  await dave.button("Patch").click();
  await erin.expect("regroup");
  await erin.press();
  await bob.expect("floor_taken");
  await dave.see("Second Desk", dave.tile("patch-1"));
  await dave.hears(RADIO_HERTZ);
  await dave.isAccessible();
  erin.tell("release");
  await dave.button("End Operations + Tactical").click();
  await dave.button("End it").click();
  await bob.expect("regroup", ({ active }) => !active);
  await dave.falls(RADIO_HERTZ);

  await dave.button("Operations").click();
  await dave.button("Orders for Ladder 2").click();
  await dave.isAccessible();
  await dave.button("Select on the radio").click();
  await bob.expect("steered", ({ group }) => group === "ops");
  await dave.button("Orders for Ladder 2").click();
  await dave.button("Listen to their surroundings").click();
  await dave.hears(RADIO_HERTZ);
  await dave.button("Hang up").click();
  await dave.falls(RADIO_HERTZ);

  await dave.button("Orders for Ladder 2").click();
  await dave.button("Listen to their calls").click();
  await dave.see("Discreet listening Ladder 2");
  const alice = await site.radio("alice");
  alice.tell("call bob");
  await alice.expect("call_started");
  await dave.see("Listening only Private call of Ladder 2");
  await alice.press();
  await dave.hears(RADIO_HERTZ);
});

test("a phone reports its location once its user says so, and tiles come from the configured server", async (t) => {
  const asked = [];
  const tiles = createServer((request, response) => (asked.push(request.url), response.writeHead(404).end()));
  await once(tiles.listen(0, "127.0.0.1"), "listening");
  t.after(() => (tiles.close(), tiles.closeAllConnections()));
  const origin = `http://127.0.0.1:${tiles.address().port}`;
  const config = `http.map_tiles = '${origin}/{z}/{x}/{y}.png'\nhttp.map_attribution = '<b>Survey Office'`;
  const [site, browser] = await Promise.all([Site.start(t, { config }), launch(t)]);
  const geolocation = { latitude: -33.45, longitude: -70.67, accuracy: 12 };
  const alice = await desk(t, browser, site.url, "alice", {
    ...PHONE,
    geolocation,
    permissions: ["microphone", "geolocation"],
  });
  assert.deepEqual((await site.api("GET locations")).items, []);
  await alice.button("Report my location").click();
  await alice.see("Location is reported");

  const dave = await desk(t, browser, site.url, "dave", { tiles: origin });
  await dave.getByRole("link", { name: "Map" }).click();
  await pin(dave, "Engine 1").waitFor();
  await dave.see("<b>Survey Office");
  await until("a tile of Santiago", () => asked.some((path) => /^\/15\/995[01]\/1961\d\.png$/.test(path)));
});

test("a location keeps its age over a restart", async (t) => {
  const site = await Site.start(t);
  await site.api("PUT users/alice/location", { latitude: 50, longitude: 7 });
  await site.server.stop("SIGTERM");
  await site.serve();
  const { age_seconds, stale } = await site.api("GET users/alice/location");
  assert(stale && age_seconds < 24 * 3600, `${age_seconds}`);
});

test("History offers a temporary group only with a token, and says so", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  await site.api("POST orders", { by: "dave", action: "regroup", groups: ["ops", "tactical"] });
  const dave = await desk(t, browser, site.url, "dave");
  await dave.tile("patch-1").waitFor();
  await dave.getByRole("link", { name: "History" }).click();
  await dave.see("Patches and other temporary groups are left out");
  const offered = await dave.getByLabel("Group").locator("option").allInnerTexts();
  assert.deepEqual(offered, ["All", "Operations", "Tactical", "Yard"]);
  await dave.unlock();
  await dave.getByRole("link", { name: "History" }).click();
  await dave.locator("datalist [value=patch-1]").waitFor({ state: "attached" });
});
