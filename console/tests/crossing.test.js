import assert from "node:assert/strict";
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";

import { desk, launch, MICROPHONE_HERTZ } from "./harness/browser.js";
import { freePort, PASSWORD, RADIO_HERTZ, run, Site, until } from "./harness/site.js";
import { secondsOf } from "./harness/sound.js";

const OURS = `
role = [{ id = "crew", allow = ["emergency-call"] }, { id = "desk", allow = ["regroup", "cancel-emergency"] }]
user = [{ id = "dave", role = "desk", password = "secret" }, { id = "phone", password = "secret", auto_affiliate = ["yard"] },
  { id = "n-nina", alias = "Nina North", role = "crew", partner_id = "sip:nina@north.example" }]
group = [{ id = "joint", members = ["dave", "n-nina"] }, { id = "yard", members = ["dave", "phone"] }]`;
const THEIRS = `
role = [{ id = "crew", allow = ["emergency-call"] }]
user = [{ id = "nina", role = "crew", password = "secret" }]
group = [{ id = "south", partner_id = "sip:joint@example.org", members = ["nina"] }]`;

async function partners(t, folder) {
  const [domains, ports] = [
    ["example.org", "north.example"],
    [await freePort(), await freePort()],
  ];
  for (const domain of domains) await run(t, ["init", join(folder, domain), "--domain", domain]).exited;
  const start = (own, fleet) => {
    const [domain, other] = [domains[own], domains[1 - own]];
    const config = `[[partner]]
      domain = '${other}'
      listen = '127.0.0.1:${ports[own]}'
      address = '127.0.0.1:${ports[1 - own]}'
      ca = '${join(folder, other, "certificate.pem")}'
      certificate = '${join(folder, domain, "certificate.pem")}'
      key = '${join(folder, domain, "key.pem")}'
      groups = ['*']`;
    return Site.start(t, { fleet, domain, config });
  };
  const sites = [await start(0, OURS), await start(1, THEIRS)];
  await until("the link", () => sites.every((site) => site.server.log.includes("a peer is up")));
  return sites;
}

/** baresip, which answers by itself. Its `quit` gives what it has heard. */
async function softphone(t, site, folder) {
  mkdirSync(folder);
  const modules = ["g722", "aubridge", "sndfile", "srtp", "uuid"].map((name) => `module ${name}.so`);
  const config = `sip_listen 127.0.0.1:0\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:${await freePort()}
audio_source aubridge,microphone\naudio_player aubridge,speaker\naudio_alert aubridge,bell\nsnd_path ${folder}
module_path /usr/lib/baresip/modules\n${modules.join("\n")}\nmodule_tmp account.so\nmodule_app menu.so\n`;
  writeFileSync(join(folder, "config"), config);
  const account = `outbound="sip:127.0.0.1:${site.sip}";auth_pass=${PASSWORD};answermode=auto;mediaenc=srtp-mand`;
  writeFileSync(join(folder, "accounts"), `<sip:phone@example.org>;regint=600;${account}\n`);
  const phone = run(t, ["-oL", "baresip", "-4", "-f", folder], { program: "stdbuf" });
  await until("the softphone", () => phone.log.includes("200 OK"));
  return async () => {
    await phone.stop("SIGTERM");
    const recording = readdirSync(folder).find((name) => name.endsWith("-dec.wav"));
    assert(recording, phone.log);
    return readFileSync(join(folder, recording));
  };
}

test("a partner's emergency in a patch reaches a softphone and a browser, which answers and ends it", async (t) => {
  const folder = mkdtempSync(join(tmpdir(), "talkburst-"));
  const [[ours, theirs], browser] = await Promise.all([partners(t, folder), launch(t)]);
  const quitPhone = await softphone(t, ours, join(folder, "phone"));
  t.after(() => rmSync(folder, { recursive: true, maxRetries: 5 }));
  const [page, nina] = [await desk(t, browser, ours.url, "dave"), await theirs.radio("nina", "south")];
  await until("Nina at our server", () => /affiliations changed user=n-nina/.test(ours.server.log));
  await ours.api("POST orders", { by: "dave", action: "regroup", groups: ["joint", "yard"] });

  await nina.press("emergency");
  await page.see("Nina North");
  await page.hears(RADIO_HERTZ);
  await page.waitForTimeout(2000);
  nina.tell("release");
  await nina.expect("floor_idle");
  await page.button("Acknowledge").click();
  await page.keyboard.down("Space");
  await nina.expect("floor_taken", ({ talker }) => talker.id === "sip:dave@example.org");
  await page.waitForTimeout(2500);
  await page.keyboard.up("Space");
  await nina.expect("talkburst_heard");
  await page.button("Cancel emergency").click();
  await page.button("End it").click();
  await nina.expect("urgency", ({ urgency }) => urgency === "normal");

  const [atPhone, atNina] = [await quitPhone(), await nina.quit()];
  const heard = [
    secondsOf(RADIO_HERTZ, atPhone),
    secondsOf(MICROPHONE_HERTZ, atPhone),
    secondsOf(MICROPHONE_HERTZ, atNina),
  ];
  assert(
    heard.every((seconds) => seconds > 0.5),
    `${heard}`,
  );
});
