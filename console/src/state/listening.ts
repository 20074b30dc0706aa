// Which groups are selected and monitored, and how loud each is.

import { computed, effect, signal } from "@preact/signals";

import type { Tile } from "../api";
import { carrierOf, groups, radio, tiles } from "./desk";
import { isLive, send } from "./link";
import { listen, prefer, preferences, type Listening } from "./preferences";
import { user } from "./session";

/** A monitored group is this much quieter than the selected one. */
const UNSELECTED = 0.35;

const narrow = matchMedia("(max-width: 700px), (pointer: coarse) and (max-height: 500px)");
const narrowAtStart = narrow.matches;
const isNarrow = signal(narrow.matches);
narrow.onchange = () => (isNarrow.value = narrow.matches);

/** The page is a field user's radio, and not a desk. */
export const isRadio = computed(() => {
  const { layout } = preferences.value;
  return layout === "automatic" ? isNarrow.value : layout === "radio";
});
/** A desk whose window is made narrow must not stop monitoring. */
const hearsOneGroup = computed(() => preferences.value.layout === "radio" || (isRadio.value && narrowAtStart));

/** A radio is in a patch through one of its groups, so it cannot leave that for the patch. */
export const choices = computed(() => {
  const isJoinedByPart = (tile: Tile) =>
    tile.temporary === "patch" && (tile.receive_only || partsOf(tile.id).length > 0);
  return isRadio.value ? groups.value.filter((tile) => !isJoinedByPart(tile)) : groups.value;
});
export const selectedId = computed(() => {
  const [{ selected }, all] = [preferences.value, choices.value];
  const chosen = all.find(({ id }) => id === selected) ?? partsOf(selected ?? "")[0];
  return (chosen ?? all.find((tile) => !tile.temporary) ?? all[0])?.id ?? null;
});
export const selected = computed(() => tiles.value.get(selectedId.value ?? ""));
/** The groups that hear the talk key besides the selected one. */
export const alsoTo = signal<string[]>([]);
/** A private call takes the talk key while it lasts, so that a reply stays private. */
export const privateCall = computed(() =>
  radio.value.calls.findLast(
    (call) => call.group.startsWith("@") && call.stage === "up" && !setAside.value.includes(call.group),
  ),
);
const setAside = signal<string[]>([]);
/** A radio in an emergency talks to its user's `emergency_group`, whichever group is selected. */
export const callsEmergencyGroup = computed(
  () => isRadio.value && radio.value.in_emergency && radio.value.emergency_group !== null,
);
/** The group that takes a radio's talk key in an emergency, if it is known: that one, or the one that the alert has gathered. */
export const emergencyTile = computed(() => {
  if (!isRadio.value || !radio.value.in_emergency) return undefined;
  const fixed = tiles.value.get(radio.value.emergency_group ?? "");
  const isOwn = (tile: Tile) => tile.distresses.some(({ who }) => who.id === user.value?.id);
  return fixed && !fixed.gathers ? fixed : groups.value.find((it) => it.temporary === "pre-configured" && isOwn(it));
});
/** What a radio shows: the most important group in which it hears a talker, or else the one that it talks to. */
export const shown = computed(() => {
  const aimed = emergencyTile.value ?? selected.value;
  const own = aimed && carrierOf(aimed);
  const rank = (tile: Tile) => {
    if (tile.talkers.some(({ who }) => who.id === user.value?.id)) return 4;
    if (tile.temporary === "system-call") return 3;
    return tile.distresses.some((it) => it.call) ? 2 : Number(tile === own);
  };
  const heard = groups.value.filter((tile) => tile.talkers.length > 0 && isIn(tile));
  return heard.sort((a, b) => rank(b) - rank(a))[0] ?? own;
});

/** Whether the server counts this page among the group's radios. */
export function isIn({ id }: Tile): boolean {
  return radio.value.affiliated.includes(id);
}

function partsOf(patch: string): Tile[] {
  return groups.value.filter((tile) => tile.patched_into === patch);
}

export function listening(group: string): Required<Listening> {
  const chosen = {
    isMonitored: true,
    isMuted: false,
    volume: 1,
    isTakenOut: false,
    ...preferences.value.groups[group],
  };
  const isAddressed = (group === selectedId.value && !chosen.isTakenOut) || alsoTo.value.includes(group);
  return { ...chosen, isMonitored: isAddressed || (chosen.isMonitored && !hearsOneGroup.value) };
}

export function select(wanted: string): void {
  const parts = isRadio.value ? partsOf(wanted) : [];
  const group = (parts.find(({ id }) => id === selectedId.value) ?? parts[0])?.id ?? wanted;
  setAside.value = radio.value.calls.map((call) => call.group);
  alsoTo.value = alsoTo.value.filter((other) => other !== group);
  listen(group, { isMuted: false, isTakenOut: false });
  prefer({ selected: group });
}

export function selectCall(call: string): void {
  setAside.value = radio.value.calls.map(({ group }) => group).filter((other) => other !== call);
}

export function selectNeighbor(step: number): void {
  const all = choices.value;
  const neighbor = all.at((all.findIndex(({ id }) => id === selectedId.value) + step) % all.length);
  if (neighbor) select(neighbor.id);
}

export function toggleAlso(group: string): void {
  const others = alsoTo.value.filter((other) => other !== group);
  alsoTo.value = others.length < alsoTo.value.length ? others : [...others, group];
}

const order = computed(() => {
  const gain = (group: string) => {
    const { isMonitored, isMuted, volume } = listening(group);
    if (!isMonitored) return null;
    return isMuted ? 0 : volume * (group === selectedId.value ? 1 : UNSELECTED);
  };
  return JSON.stringify(Object.fromEntries([...tiles.value.keys()].map((group) => [group, gain(group)])));
});

effect(() => {
  const gains = JSON.parse(order.value) as Record<string, number | null>;
  if (isLive.value) send({ order: "listen", gains, selected: selectedId.value });
});

// A later call from the same user takes the talk key again.
effect(() => {
  const running = setAside.peek().filter((group) => radio.value.calls.some((call) => call.group === group));
  if (radio.value.calls.length === 0 || running.length < setAside.peek().length) setAside.value = running;
});
