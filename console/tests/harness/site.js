// A real server in a folder of its own, and terminal radios on it.

import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";

import { writeTone } from "./sound.js";

const ROOT = resolve(import.meta.dirname, "../../..");
export const PROGRAM =
  process.env.TALKBURST ?? resolve(ROOT, process.env.CARGO_TARGET_DIR ?? "target", "debug/talkburst");
export const TOKEN = "the-first-token-of-these-tests";
export const PASSWORD = "secret";
export const RADIO_HERTZ = 700;
/** Only a failing test waits this long. */
export const PATIENCE_MS = 30_000;

export async function until(what, probe) {
  const deadline = Date.now() + PATIENCE_MS;
  for (;;) {
    const found = await probe();
    if (found) return found;
    if (Date.now() > deadline) throw new Error(`gave up waiting for ${what}`);
    await sleep(25);
  }
}

/** Free for both TCP and UDP. It is below the ports that the system hands out, so no client takes it meanwhile. */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 20_000);
    const sockets = [createServer().listen(port, "127.0.0.1"), createSocket("udp4").bind(port, "127.0.0.1")];
    const tries = await Promise.allSettled(sockets.map((socket) => once(socket, "listening")));
    await Promise.all(sockets.map((socket) => new Promise((done) => socket.close(done))));
    if (tries.every(({ status }) => status === "fulfilled")) return port;
  }
}

/** It ends with `scope`, which is a test or has its `after`. */
export function run(scope, args, { program = PROGRAM, env } = {}) {
  const child = spawn(program, args, { env: { ...process.env, ...env } });
  child.log = "";
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (text) => (child.log += text));
  child.stdin.on("error", () => {});
  child.exited = once(child, "exit");
  child.stop = (signal = "SIGKILL") => (child.kill(signal), child.exited);
  scope.after(() => child.stop());
  return child;
}

export class Site {
  static async start(
    scope,
    {
      fleet = readFileSync(join(import.meta.dirname, "fleet.toml")),
      config = "capture.mode = 'calls'",
      signsOn = false,
      domain = "example.org",
    } = {},
  ) {
    const site = Object.assign(new Site(), {
      scope,
      signsOn,
      domain,
      folder: mkdtempSync(join(tmpdir(), "talkburst-")),
    });
    [site.sip, site.port] = [await freePort(), await freePort()];
    site.url = `http://127.0.0.1:${site.port}`;
    if (signsOn) config += `\nhttp.url = '${site.url}'`;
    const listeners = `sip.listen = ['udp://127.0.0.1:${site.sip}']\nhttp.listen = '127.0.0.1:${site.port}'`;
    writeFileSync(site.path("talkburst.toml"), `domain = '${domain}'\ndrain_time = '0s'\n${listeners}\n${config}`);
    writeFileSync(site.path("fleet.toml"), fleet);
    await site.serve();
    scope.after(async () => {
      await site.server.stop();
      rmSync(site.folder, { recursive: true, maxRetries: 5 });
    });
    return site;
  }

  path(name) {
    return join(this.folder, name);
  }

  async serve() {
    const env = { TALKBURST_ADMIN_TOKEN: TOKEN, TALKBURST_LOG: "info" };
    const server = (this.server = run(this.scope, ["serve", "--config", this.path("talkburst.toml")], { env }));
    await until("the server", () => server.exitCode !== null || / ready /.test(server.log));
    if (server.exitCode !== null) throw new Error(server.log);
  }

  async api(line, body) {
    const [method, path] = line.split(" ");
    const headers = { Authorization: `Bearer ${TOKEN}` };
    const response = await fetch(`${this.url}/api/v1/${path}`, { method, headers, body: JSON.stringify(body) });
    if (!response.ok) throw new Error(`${line}: ${await response.text()}`);
    return response.status === 204 ? null : response.json();
  }

  async talkers() {
    return (await this.api("GET talkers")).items.map(({ user, group }) => `${user} in ${group}`).sort();
  }

  /** It talks in beeps of `RADIO_HERTZ`, and records what it hears. */
  async radio(user, ...groups) {
    const [voice, recording] = [writeTone(this.path(`${user}-voice.wav`), RADIO_HERTZ), this.path(`${user}.wav`)];
    const server = this.signsOn ? ["--url", this.url] : ["--server", `udp://127.0.0.1:${this.sip}`];
    const options = [...server, "--domain", this.domain, "--voice", voice, "--record", recording, "--json"];
    const affiliations = groups.flatMap((group) => ["--group", group]);
    const child = run(this.scope, ["radio", "--user", user, "--password", PASSWORD, ...options, ...affiliations]);
    const events = [];
    createInterface(child.stdout).on("line", (line) => events.push(JSON.parse(line)));
    const radio = {
      tell: (command) => child.stdin.write(`${command}\n`),
      /** Takes the first such event that has not been taken. */
      async expect(name, isWanted = () => true) {
        const find = () => events.find((event) => event.event === name && !event.isTaken && isWanted(event));
        const event = await until(`${name} at ${user}`, find).catch((error) =>
          Promise.reject(new Error(`${error.message}:\n${child.log}`)),
        );
        return Object.assign(event, { isTaken: true });
      },
      async press(how = "") {
        radio.tell(`press ${how}`);
        await radio.expect("floor_granted");
      },
      async quit() {
        radio.tell("quit");
        await child.exited;
        return readFileSync(recording);
      },
    };
    await radio.expect(groups.length > 0 ? "affiliated" : "signed_in");
    return radio;
  }

  /** A way to the HTTP port that can go dead without a word, as a network does. */
  async cable() {
    const [sockets, cable] = [new Set(), { isCut: false }];
    const proxy = createServer((near) => {
      const far = connect(this.port, "127.0.0.1");
      for (const [from, to] of [
        [near, far],
        [far, near],
      ]) {
        sockets.add(from);
        from.on("data", (bytes) => cable.isCut || to.write(bytes)).on("error", () => {});
        from.on("close", () => cable.isCut || to.destroy());
      }
    }).listen(0, "127.0.0.1");
    await once(proxy, "listening");
    this.scope.after(() => (sockets.forEach((socket) => socket.destroy()), proxy.close()));
    return Object.assign(cable, { url: `http://127.0.0.1:${proxy.address().port}` });
  }
}
