// What the server refuses, whatever the page does.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { request } from "node:http";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { PASSWORD, Site, TOKEN, until } from "./harness/site.js";

function send(site, line, headers = {}, body = undefined) {
  const [method, path] = line.split(" ");
  return new Promise((resolve, reject) => {
    request(site.url + path, { method, headers, agent: false })
      .on("response", async (reply) =>
        resolve({ status: reply.statusCode, headers: reply.headers, body: await text(reply) }),
      )
      .on("upgrade", (reply, socket) => (socket.destroy(), resolve({ status: reply.statusCode })))
      .on("error", reject)
      .end(JSON.stringify(body));
  });
}

const signIn = (site, body, headers) => send(site, "POST /console/session", { origin: site.url, ...headers }, body);
const cookieOf = (reply) => reply.headers["set-cookie"][0].split(";")[0];
const UPGRADE = {
  connection: "upgrade",
  upgrade: "websocket",
  "sec-websocket-version": 13,
  "sec-websocket-key": "AAAAAAAAAAAAAAAAAAAAAA==",
};

test("guessing is braked, and tells nothing of who exists", async (t) => {
  const site = await Site.start(t);
  const tries = async (body) =>
    (await Promise.all(Array.from({ length: 12 }, () => signIn(site, body)))).map((reply) => reply.status);
  for (const body of [
    { user: "dave", password: "wrong" },
    { user: "nobody", password: "wrong" },
    { token: "wrong" },
    { key: "" },
  ]) {
    assert.deepEqual([...new Set(await tries(body))].sort(), [401, 429]);
  }
  const [known, unknown] = [
    await signIn(site, { user: "bob", password: "" }),
    await signIn(site, { user: "bib", password: "" }),
  ];
  assert.equal(known.body, unknown.body);
  for (const body of [undefined, [], { user: "dave" }, { user: "x".repeat(5000), password: "" }])
    assert.equal((await signIn(site, body)).status, 400);
  await until(
    "the brake to let go",
    async () => (await signIn(site, { user: "dave", password: PASSWORD })).status === 200,
  );
});

test("a cookie works only from the console's own page, and only until sign-out", async (t) => {
  const site = await Site.start(t);
  const plain = await signIn(site, { user: "dave", password: PASSWORD });
  assert.match(plain.headers["set-cookie"][0], /^talkburst=\w{64};.*HttpOnly; SameSite=Strict$/);
  const secure = await signIn(site, { token: TOKEN }, { origin: site.url.replace("http", "https") });
  assert.match(secure.headers["set-cookie"][0], /^__Host-talkburst=.*; Secure$/);
  const cookie = cookieOf(plain);
  assert.equal((await send(site, "GET /api/v1/users", { cookie })).status, 403);
  await signIn(site, { token: TOKEN }, { cookie });

  const acts = [
    ["PATCH /api/v1/users/bob", {}, { alias: "x" }],
    ["GET /console/desk", UPGRADE],
    ["DELETE /console/session", {}],
  ];
  const foreign = [
    {},
    { origin: "null" },
    { origin: "http://127.0.0.1:1" },
    { origin: site.url, "sec-fetch-site": "same-site" },
  ];
  for (const sender of foreign) {
    for (const [line, headers, body] of acts)
      assert.equal((await send(site, line, { cookie, ...headers, ...sender }, body)).status, 403, line);
    assert.equal((await send(site, "POST /console/session", sender, { token: TOKEN })).status, 403);
  }
  assert.equal((await send(site, "GET /api/v1/users", { cookie, "sec-fetch-site": "cross-site" })).status, 403);
  const own = async () => {
    const statuses = [];
    for (const [line, headers, body] of acts)
      statuses.push((await send(site, line, { cookie, origin: site.url, ...headers }, body)).status);
    return statuses;
  };
  assert.deepEqual(await own(), [200, 101, 204]);
  await site.server.stop();
  await site.serve();
  assert.deepEqual(await own(), [401, 401, 204]);
});

test("the right history opens a user's own groups, without restricted names", async (t) => {
  const site = await Site.start(t);
  await site.radio("bob", "ops", "secret");
  for (const [user, group] of [
    ["alice", "secret"],
    ["covert", "ops"],
  ]) {
    const radio = await site.radio(user, group);
    await radio.press();
    await sleep(300);
    await radio.quit();
  }
  const all = await until(
    "two records",
    async () => (await site.api("GET talkbursts")).items.length === 2 && site.api("GET talkbursts"),
  );
  const as = async (user, path) =>
    send(site, `GET /api/v1/${path}`, { cookie: cookieOf(await signIn(site, { user, password: PASSWORD })) });
  const { body } = await as("dave", "talkbursts");
  assert.deepEqual(
    JSON.parse(body).items.map(({ group }) => group),
    ["ops"],
  );
  assert.doesNotMatch(body, /covert|Night Owl/);
  assert.deepEqual(JSON.parse((await as("dave", "talkbursts?talker=covert")).body).items, []);
  assert.equal((await as("dave", `talkbursts/${all.items[0].id}/audio`)).status, 404);
  assert.equal((await as("erin", "talkbursts")).status, 403);
  assert.equal((await as("dave", "captures")).status, 403);
});

test("the page has a strict policy, and its types come from this server's description", async (t) => {
  const site = await Site.start(t);
  const policy = (await send(site, "GET /")).headers["content-security-policy"];
  assert.match(policy, /default-src 'none'.*frame-ancestors 'none'/);
  assert.doesNotMatch(policy, /unsafe|\*|https?:/);
  const kept = JSON.parse(readFileSync(new URL("../openapi.json", import.meta.url)));
  assert.deepEqual(kept, await site.api("GET openapi.json"), "save /api/v1/openapi.json as console/openapi.json");
});
