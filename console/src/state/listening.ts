// Which groups are selected and monitored, and how loud each is.

import { computed, effect, signal } from "@preact/signals";

import { groups, radio, tiles } from "./desk";
import { isLive, send } from "./link";
import { listen, prefer, preferences, type Listening } from "./preferences";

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

export const selectedId = computed(() => {
  const { selected } = preferences.value;
  return selected !== null && tiles.value.has(selected) ? selected : (groups.value[0]?.id ?? null);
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

export function listening(group: string): Required<Listening> {
  const chosen = { isMonitored: true, isMuted: false, volume: 1, ...preferences.value.groups[group] };
  const isAddressed = group === selectedId.value || alsoTo.value.includes(group);
  return { ...chosen, isMonitored: isAddressed || (chosen.isMonitored && !hearsOneGroup.value) };
}

export function select(group: string): void {
  setAside.value = radio.value.calls.map((call) => call.group);
  alsoTo.value = alsoTo.value.filter((other) => other !== group);
  listen(group, { isMuted: false });
  prefer({ selected: group });
}

export function selectCall(call: string): void {
  setAside.value = radio.value.calls.map(({ group }) => group).filter((other) => other !== call);
}

export function selectNeighbor(step: number): void {
  const all = groups.value;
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
