// What the map shows: the radios in its view, the talkers and alerts of the user's groups, and the areas.

import { computed, effect, signal } from "@preact/signals";

import type { Schemas } from "../api";
import { groups } from "./desk";
import { emergencies, isHazard } from "./emergencies";
import { isLive, onNews } from "./link";
import { userId } from "./session";

/** Latitude and longitude. */
export type Point = [number, number];
export type Area = Omit<Schemas["console_area"], "outline"> & {
  outline: { circle: [number, number, number] | null; polygons: Point[][][] };
};
export type Pin = {
  key: string;
  user: string | null;
  name: string;
  at: Point;
  state: "alert" | "hazard" | "talking" | "stale" | "idle";
  detail: string;
};

const ORDER: Pin["state"][] = ["alert", "hazard", "talking", "idle", "stale"];
const collator = new Intl.Collator(undefined, { numeric: true });

/** `null` until the desk has answered. */
export const view = signal<Schemas["console_map"] | null>(null);
export const areas = signal<Area[]>([]);
/** Where an emergency's banner has asked the map to go. */
export const wanted = signal<Point | null>(null);

/** Those that need attention come first. */
export const pins = computed(() => {
  const all = new Map<string, Pin>();
  for (const { user, name, latitude, longitude, accuracy, age_seconds, stale } of view.value?.radios ?? []) {
    const age = age_seconds < 120 ? `${age_seconds} s ago` : `${Math.floor(age_seconds / 60)} min ago`;
    const detail = [stale && "Stale", age, accuracy !== null && `±${accuracy} m`].filter(Boolean).join(" · ");
    all.set(user, { key: user, user, name, at: [latitude, longitude], state: stale ? "stale" : "idle", detail });
  }
  type Subject = Pick<Schemas["console_talker"], "who" | "latitude" | "longitude">;
  const mark = ({ who: { id, name }, latitude, longitude }: Subject, state: Pin["state"], detail: string) => {
    const key = id ?? name;
    const at = all.get(key)?.at ?? (latitude === null || longitude === null ? null : ([latitude, longitude] as Point));
    if (at) all.set(key, { key, user: id, name, at, state, detail });
  };
  for (const tile of isLive.value ? groups.value : []) {
    for (const talker of tile.talkers) mark(talker, "talking", `Talking in ${tile.name}`);
  }
  // The gravest is marked last, and stays.
  for (const it of emergencies.value.toReversed()) {
    if (isHazard(it)) mark(it, "hazard", `In ${it.hazard}`);
    else mark(it, "alert", `Emergency in ${it.tile.name}`);
  }
  const rank = (pin: Pin) => ORDER.indexOf(pin.state);
  return [...all.values()].sort((a, b) => rank(a) - rank(b) || collator.compare(a.name, b.name));
});

export function kindOfArea({ hazard_for, regroup }: Area): "hazard" | "regroup" | "area" {
  return hazard_for.length > 0 ? "hazard" : regroup ? "regroup" : "area";
}

onNews((news) => {
  if (news.map) view.value = news.map;
  if (news.areas) areas.value = news.areas as unknown as Area[];
});

// Nothing of one user shows to the next.
effect(() => {
  void userId.value;
  [view.value, areas.value] = [null, []];
});
