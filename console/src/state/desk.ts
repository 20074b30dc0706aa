// What the desk has told this page: the groups' tiles, and the state of its radio.

import { computed, effect, signal } from "@preact/signals";

import { sentence, type Schemas, type Tile } from "../api";
import { serverTime } from "./clock";
import { isLive, onNews } from "./link";
import { userId } from "./session";
import { play } from "./sounds";

type Radio = Schemas["console_radio"];
type CallBack = Schemas["console_call_back"] & { time: number };
export type Entry = { number: number; time: number; about: string; text: string; isGrave: boolean };

const IDLE: Radio = {
  is_ready: false,
  in_emergency: false,
  emergency_group: null,
  affiliated: [],
  refused: [],
  keys: [],
  calls: [],
  replaying: null,
  listened_to: [],
  privacy: "share",
};
const MAX_ENTRIES = 100;
const NOTICE_MS = 6000;
const collator = new Intl.Collator(undefined, { numeric: true });

/** While the link is down these are the last that were known, and must show as such. */
export const tiles = signal(new Map<string, Tile>());
export const groups = computed(() => [...tiles.value.values()].sort((a, b) => collator.compare(a.name, b.name)));
export const radio = signal(IDLE);
export const members = signal<Schemas["console_members"] | null>(null);
export const callBacks = signal<CallBack[]>([]);
/** The newest first. */
export const activity = signal<Entry[]>([]);
/** The latest word on what the user has asked for. */
export const notice = signal<Entry | null>(null);

let entries = 0;
let noticeTimer = 0;

export function nameOf(group: string): string {
  const call = radio.peek().calls.find((call) => call.group === group);
  return tiles.peek().get(group)?.name ?? overheardName(group) ?? call?.name ?? group.replace(/^[@~]/, "");
}

/** The server calls an overheard private call by its user, a dot and four digits. */
export function overheardName(group: string): string | undefined {
  const [, id] = /^~(.+)\.[0-9a-f]{4}$/.exec(group) ?? [];
  const target = radio.peek().listened_to.find((it) => it.id === id);
  return target && `Private call of ${target.name}`;
}

/** The tile that has this group's calls: that of its patch, or its own. */
export function carrierOf(tile: Tile): Tile {
  return tiles.value.get(tile.patched_into ?? "") ?? tile;
}

export function note(about: string, text: string, isGrave = false, since?: number): Entry {
  const entry = { number: entries++, time: since ?? serverTime(), about, text, isGrave };
  activity.value = [entry, ...activity.peek()].sort((a, b) => b.time - a.time).slice(0, MAX_ENTRIES);
  return entry;
}

export function tell(about: string, text: string, isRefusal: boolean): void {
  notice.value = note(about, sentence(text), isRefusal);
  clearTimeout(noticeTimer);
  noticeTimer = setTimeout(() => (notice.value = null), NOTICE_MS);
  if (isRefusal) play("refused");
}

export function dismissCallBack(user: string): void {
  callBacks.value = callBacks.peek().filter((request) => request.user !== user);
}

onNews((news) => {
  if (news.board) {
    const next = new Map(isLive.peek() ? tiles.peek() : []);
    for (const tile of news.board.tiles) next.set(tile.id, tile);
    for (const id of news.board.gone) next.delete(id);
    tiles.value = next;
  }
  if (news.radio) radio.value = news.radio;
  if (news.members) members.value = news.members;
  if (news.notice) tell(nameOf(news.notice.group ?? ""), news.notice.text, news.notice.is_refusal);
  if (news.call_back) {
    const { user, name, is_withdrawn } = news.call_back;
    dismissCallBack(user);
    note(name, is_withdrawn ? "No longer asks for a call back." : "Asks for a call back.");
    if (is_withdrawn) return;
    callBacks.value = [...callBacks.peek(), { ...news.call_back, time: serverTime() }].slice(-MAX_ENTRIES);
    play("ring");
  }
});

effect(() => {
  if (!isLive.value) [radio.value, members.value] = [IDLE, null];
});

// Nothing of one user shows to the next.
effect(() => {
  void userId.value;
  [tiles.value, callBacks.value, activity.value] = [new Map<string, Tile>(), [], []];
});
