import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { desk, launch, open } from "./harness/browser.js";
import { RADIO_HERTZ, Site, TOKEN, until } from "./harness/site.js";
import { secondsOf } from "./harness/sound.js";

async function download(page, link) {
  const [file] = await Promise.all([page.waitForEvent("download"), link.click()]);
  return readFileSync(await file.path());
}

test("an administrator edits the fleet, and imports a sheet after its preview", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const page = await open(t, browser, site.url);
  await page.button(/token/).click();
  await page.getByLabel("Token").fill(TOKEN);
  await page.keyboard.press("Enter");
  const field = (name) =>
    page
      .getByRole("dialog")
      .getByLabel(new RegExp(`^${name}`))
      .first();
  const create = async (kind, id, fill) => {
    await page.getByRole("link", { name: `${kind}s` }).click();
    await page.button(`New ${kind}`).click();
    await field("ID").fill(id);
    await fill();
    await page.isAccessible();
    await page.button("Save").click();
    await page.button(id).waitFor();
  };
  await create("organization", "rail", () => field("Name").fill("Nordbahn"));
  await create("role", "driver", () => page.getByLabel("emergency-alert").check());
  await create("user", "zoe", async () => {
    await field("Password").fill("secret");
    await field("Role").selectOption("driver");
  });
  await create("group", "line-7", () => field("Members").fill("zoe, alice"));
  assert.deepEqual((await site.api("GET roles/driver")).allow, ["emergency-alert"]);
  await site.radio("zoe", "line-7");
  await page.isAccessible();

  await page.button("line-7").click();
  await field("Members").fill("zoe, alicia");
  await page.button("Save").click();
  await page.see(/there is no user.*alicia/);
  await site.api("PATCH groups/line-7", { alias: "Meanwhile" });
  await field("Members").fill("zoe");
  await page.button("Save").click();
  await page.see("The entry has changed");
  await page.keyboard.press("Escape");
  await page.button("line-7").click();
  await page.button("Remove").click();
  await page.button("Yes, remove line-7").click();
  await page.button("line-7").waitFor({ state: "detached" });

  await page.getByRole("link", { name: "Import" }).click();
  const choose = (text) =>
    page
      .getByLabel("Choose a file")
      .setInputFiles({ name: "crew.csv", mimeType: "text/csv", buffer: Buffer.from(text, "latin1") });
  await choose("ID;Role;Password\nyves;drover;secret\n");
  await page.see("crew.csv row 2");
  await choose("ID;Alias;Password\nyves;Zugführer;secret\nzoe;Zoë;\n");
  for (const text of ["Preview: 1 new, 1 changed", "Zugführer"]) await page.see(text);
  await assert.rejects(site.api("GET users/yves"));
  await page.isAccessible();
  await page.button("Import these").click();
  await page.see("Imported: 1 new, 1 changed");
  assert.equal((await site.api("GET users/yves")).alias, "Zugführer");
});

test("a call shows in the history, in the charts and as a ladder", async (t) => {
  const [site, browser] = await Promise.all([Site.start(t), launch(t)]);
  const [page, alice] = [await desk(t, browser, site.url, "dave"), await site.radio("alice", "ops")];
  await page.getByRole("link", { name: "History" }).click();
  await page.see("No talkburst matches");
  await alice.press();
  await page.waitForTimeout(2000);
  alice.tell("release");
  await until("the record", async () => (await site.api("GET talkbursts")).items[0]?.complete);
  await page.see("Engine 1", page.locator(".timeline"));
  await page.button(/^Play Engine 1/).click();
  await page.waitForFunction(() => window.player?.currentTime > 0);
  assert(secondsOf(RADIO_HERTZ, await download(page, page.getByRole("link", { name: /^Download/ }))) > 0.5);
  await page.isAccessible();
  await page.getByLabel("Talker").fill("bob");
  await page.see("No talkburst matches");
  await page.getByLabel("Talker").fill("engine 1");
  await page.button(/^Play Engine 1/).waitFor();

  await page.unlock();
  await page.see("Taking calls");
  await alice.press();
  await page.getByRole("img", { name: /KPI 3.*lately 95%/ }).waitFor();
  await page.isAccessible();

  await page.getByRole("link", { name: "Calls" }).click();
  await page.getByRole("row", { name: "Operations" }).getByRole("link", { name: /^Show/ }).click();
  for (const rung of [/^INVITE from alice/, /^INVITE to dave/, /^Floor Taken.* to dave/, /packets to dave/])
    await page.button(rung).first().waitFor();
  await page.isAccessible();
  await page
    .button(/^INVITE from alice/)
    .first()
    .click();
  await page.see("m=audio");
  await page.keyboard.press("Escape");
  assert.equal((await download(page, page.getByRole("link", { name: "Capture" }))).readUInt32LE(0), 0x0a0d0d0a);
  const acts = (await site.api("GET audit")).items.map(({ actor, action }) => `${actor} ${action}`);
  for (const act of ["user:dave recording.listen", "admin capture.view", "admin capture.download"])
    assert(acts.includes(act), act);

  await page.button("Lock").click();
  await page.button("Unlock administration").waitFor();
});
