// The WebSocket to this page's desk on the server. It reconnects by itself, and knows when it is stale.

import { batch, effect, signal } from "@preact/signals";

import type { Schemas } from "../api";
import { followServer } from "./clock";
import { checkSession, userId } from "./session";

export type News = Partial<Schemas["console_news"]>;
export type PressKind = "normal" | "broadcast" | "emergency";
export type AlertTone = "steady" | "warble" | "pulsed";
/** `src/desk/protocol.rs` has the meanings. */
type Order =
  | { order: "beat" | "release" }
  | { order: "offer"; sdp: string }
  | { order: "listen"; gains: Record<string, number | null>; selected: string | null }
  | { order: "press"; groups: string[]; kind: PressKind; tone?: AlertTone }
  | { order: "revoke" | "alert" | "cancel_emergency" | "answer" | "hang_up"; group: string }
  | { order: "cancel_alert"; group: string; user: string | null }
  | { order: "acknowledge"; group: string; since: number }
  | { order: "replay"; group?: string }
  | { order: "members"; group: string; text: string }
  | { order: "call"; user: string; name: string; rings: boolean }
  | { order: "call_back"; user: string }
  | { order: "map"; corners: [[number, number], [number, number]] }
  | { order: "dispatch"; what: object }
  | { order: "locate"; latitude: number; longitude: number; accuracy: number; report: boolean }
  | { order: "privacy"; value: string };

/** Five beats. */
const SILENCE_MS = 2500;
const OPENING_MS = 6000;
const RETRY_MS = [250, 500, 1000, 2000, 3000];

/** Whether what the page shows is the server's state of now. */
export const isLive = signal(false);
/** Since when there has been no connection, and why if the server has said. */
export const outage = signal<{ since: number; cause: string } | null>(null);

const listeners: ((news: News) => void)[] = [];
let socket: WebSocket | null = null;
let timer = 0;
let failures = 0;

export function onNews(listener: (news: News) => void): void {
  listeners.push(listener);
}

export function send(order: Order): void {
  if (socket?.readyState === WebSocket.OPEN) socket.send(JSON.stringify(order));
}

export function startLink(): void {
  addEventListener("offline", () => socket && lose("this device is offline"));
  effect(() => {
    if (!userId.value) return;
    open();
    return () => {
      close();
      outage.value = null;
    };
  });
}

function open(): void {
  socket = new WebSocket(`${location.protocol.replace("http", "ws")}//${location.host}/console/desk`);
  socket.onclose = () => lose("");
  socket.onmessage = (message: MessageEvent<string>) => batch(() => take(JSON.parse(message.data) as News));
  expectBeat(OPENING_MS);
}

function take(news: News): void {
  if (news.ended !== undefined) return lose(news.ended);
  if (news.beat !== undefined) {
    followServer(news.beat);
    send({ order: "beat" });
    expectBeat(SILENCE_MS);
  }
  for (const listener of listeners) listener(news);
  if (news.board) isLive.value = true;
  if (news.radio?.is_ready) [failures, outage.value] = [0, null];
}

function expectBeat(milliseconds: number): void {
  clearTimeout(timer);
  // If this page was the one that stalled, a beat is waiting to be read.
  timer = setTimeout(() => (timer = setTimeout(() => lose("the server has gone quiet"), 100)), milliseconds);
}

function close(): void {
  clearTimeout(timer);
  if (socket) {
    socket.onclose = socket.onmessage = null;
    socket.close();
  }
  socket = null;
  isLive.value = false;
}

function lose(cause: string): void {
  batch(() => {
    close();
    outage.value = { since: outage.value?.since ?? Date.now(), cause };
  });
  void checkSession();
  timer = setTimeout(open, (RETRY_MS[failures++] ?? 3000) * (0.75 + Math.random() / 2));
}
