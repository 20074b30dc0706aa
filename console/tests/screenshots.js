// Saves a picture of every screen, at both sizes, empty and busy: `node tests/screenshots.js FOLDER`.

import { join } from "node:path";
import { test } from "node:test";

import { desk, DESKTOP, launch, open, PHONE } from "./harness/browser.js";
import { PASSWORD, Site } from "./harness/site.js";

const GROUPS = ["Air Operations", "Ambulance North", "Fireground 1", "Hazmat", "Rescue", "Water Supply"];

test("screenshots", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  await site.api("DELETE users/mallory");
  const { allow } = await site.api("GET roles/dispatcher");
  await site.api("PATCH roles/dispatcher", { allow: [...allow, "emergency-alert"] });
  const pages = [];
  const save = async (name, among = pages) => {
    if (name === "busy-health") await among[0].waitForTimeout(5000);
    for (const page of among) {
      await page.waitForTimeout(500);
      await page.screenshot({ path: join(process.argv[2], `${page.size}-${name}.png`) });
    }
  };
  const visit = async (hash, name) => {
    for (const page of pages) await page.evaluate((hash) => (location.hash = hash), hash);
    await save(name);
  };
  const tour = async (state) => {
    for (const screen of ["talk", "map", "history", "admin/health", "admin/calls"])
      await visit(`/${screen}`, `${state}-${screen.replace("admin/", "")}`);
  };
  for (const [size, options, colorScheme] of [
    ["desktop", DESKTOP, "dark"],
    ["phone", PHONE, "light"],
  ]) {
    const page = Object.assign(await open(t, browser, site.url, { ...options, colorScheme }), { size });
    await save("sign-in", [page]);
    const loner = Object.assign(await desk(t, browser, site.url, "loner", options), { size });
    await save("no-groups", [loner]);
    await loner.close();
    await page.signIn("dave");
    await page.isReady();
    await page.evaluate(() => (location.hash = "/admin"));
    await save("locked", [page]);
    await page.unlock();
    pages.push(page);
  }
  await tour("empty");

  const crew = { organization: "fire", role: "crew", password: PASSWORD };
  await site.api("PUT users/medic", { ...crew, alias: "Medic 14" });
  await site.api("PUT users/tanker", { ...crew, alias: "Tanker 5" });
  for (const [number, alias] of GROUPS.entries()) {
    await site.api(`PUT groups/g${number}`, {
      alias,
      organization: "fire",
      members: ["dave", "medic", "tanker"],
      record: true,
    });
  }
  await site.api("PATCH groups/ops", { talk_limit: "90s" });
  const [alice, bob] = [await site.radio("alice", "ops"), await site.radio("bob", "ops", "tactical")];
  const [medic, tanker] = [await site.radio("medic", "g1", "g2", "g4"), await site.radio("tanker", "g5", "g2")];
  const [desktop, phone] = pages;
  await visit("/talk", "idle");
  await desktop.button("Operations").click();
  await desktop.button("Mute Hazmat").click();
  await desktop.button("Monitor Air Operations").click();
  await phone.getByLabel("Group").selectOption("ops");
  for (const radio of [alice, medic, bob, tanker]) {
    await radio.press();
    await desktop.waitForTimeout(2000);
    radio.tell("release");
  }
  for (const radio of [alice, medic, tanker]) await radio.press();
  bob.tell("press");
  await site.api("PUT areas/depot", { name: "Gas leak", circle: "50.945, 6.965, 200m", hazard_for: ["tactical"] });
  for (const [number, user] of ["alice", "bob", "medic", "tanker"].entries())
    await site.api(`PUT users/${user}/location`, {
      latitude: 50.94 + (number % 2) / 300,
      longitude: 6.95 + number / 300,
    });
  await tour("busy");
  tanker.tell("alert 50.9413 6.9583");
  await visit("/talk", "emergency");
  await desktop.button("Acknowledge").click();
  bob.tell("call-back dave");
  await desktop.emulateMedia({ colorScheme: "light" });
  await desktop.keyboard.down("Space");
  await save("talking");
  await desktop.keyboard.up("Space");
  await desktop.button("Cancel emergency").click();
  await save("cancel", [desktop]);
  await desktop.button("End it").click();
  for (const page of pages) await page.button("Dismiss").click();

  await visit(
    `/admin/calls/${(await site.api("GET captures")).items.find(({ group }) => group === "ops").id}`,
    "ladder",
  );
  for (const [kind, id] of [
    ["users", "dave"],
    ["groups", "ops"],
    ["roles", "dispatcher"],
    ["organizations", "fire"],
  ]) {
    await visit(`/admin/${kind}`, kind);
    for (const page of pages) await page.button(id).click();
    await save(`${kind}-form`);
    for (const page of pages) await page.keyboard.press("Escape");
  }
  await visit("/admin/import", "empty-import");
  const buffer = Buffer.from("ID,Alias,Password,Groups\nengine-3,Engine 3,secret,ops\nbob,Ladder 22,,ops tactical\n");
  for (const page of pages)
    await page.getByLabel("Choose a file").setInputFiles({ name: "crew.csv", mimeType: "text/csv", buffer });
  await save("busy-import");
  await site.server.stop();
  await visit("/talk", "outage");
  for (const page of pages) await page.button("Settings").click();
  await save("settings");
});
