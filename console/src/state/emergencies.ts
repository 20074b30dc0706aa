// Who needs help, the alarm that sounds for them, and what the user can do about it.

import { computed, effect, signal, untracked } from "@preact/signals";

import type { Distress, Tile } from "../api";
import { hasAudio } from "./audio";
import { groups, note, radio } from "./desk";
import { isLive, outage, send } from "./link";
import { user } from "./session";
import { play } from "./sounds";
import { sendTone } from "./talk";

const ALARM_MS = 1400;
const OUTAGE_ALARM_AFTER_MS = 5000;

export type Emergency = Distress & { key: string; tile: Tile; isOwn: boolean; isOpen: boolean };

/** Silenced on this page only, by a user who may not acknowledge. */
const silenced = signal<string[]>([]);

/** Hazard alerts come last. Of each kind, those that nobody has seen to come first, and among equals the oldest. */
export const emergencies = computed(() => {
  const describe = (tile: Tile, distress: Distress): Emergency => {
    const [key, isOwn] = [
      `${tile.id} ${distress.since} ${distress.alert} ${distress.call}`,
      distress.who.id === user.value?.id,
    ];
    return {
      ...distress,
      key,
      tile,
      isOwn,
      isOpen: !isOwn && !distress.acknowledged_by && !silenced.value.includes(key),
    };
  };
  const all = groups.value.flatMap((tile) => tile.distresses.map((distress) => describe(tile, distress)));
  return all.sort(
    (a, b) => Number(isHazard(a)) - Number(isHazard(b)) || Number(b.isOpen) - Number(a.isOpen) || a.since - b.since,
  );
});
const privateEmergencies = computed(() =>
  radio.value.calls.filter((call) => call.is_emergency).map((call) => call.group),
);
/** The gravest kind that nobody has seen to. */
const alarm = computed(() => {
  const open = emergencies.value.find(({ isOpen }) => isOpen);
  if ((open && !isHazard(open)) || privateEmergencies.value.some((call) => !isSilenced(call))) return "EMERGENCY";
  return open ? "HAZARD" : null;
});
export const isAlarming = computed(() => alarm.value !== null);

/** A zone has raised it, and its user has not called for help. */
export function isHazard({ hazard, call }: Distress): boolean {
  return hazard !== null && call === null;
}

export function kindOf(distress: Distress): string {
  const { alert, call } = distress;
  if (isHazard(distress)) return "Hazard alert";
  if (call === "emergency") return alert ? "Emergency alert and call" : "Emergency call";
  return alert ? "Emergency alert" : "Imminent peril";
}

export function mayAcknowledge({ tile }: Emergency): boolean {
  return tile.rights.includes("acknowledge-emergency") || tile.rights.includes("cancel-emergency");
}

export function mayCancel({ tile, isOwn }: Emergency): boolean {
  return isOwn || tile.rights.includes("cancel-emergency");
}

export function isSilenced(key: string): boolean {
  return silenced.value.includes(key);
}

export function silence(key: string): void {
  silenced.value = [...silenced.value, key];
}

export function acknowledge(emergency: Emergency): void {
  if (!mayAcknowledge(emergency) || !isLive.value) return silence(emergency.key);
  send({ order: "acknowledge", group: emergency.tile.id, since: emergency.since });
}

export function acknowledgeFirst(): void {
  const [first, call] = [
    emergencies.value.find(({ isOpen }) => isOpen),
    privateEmergencies.value.find((it) => !isSilenced(it)),
  ];
  if (first && !(call && isHazard(first))) acknowledge(first);
  else if (call) silence(call);
}

export function cancel({ tile: { id: group }, who, alert, call, isOwn }: Emergency): void {
  if (alert) send({ order: "cancel_alert", group, user: isOwn ? null : (who.id ?? "anonymous") });
  if (call) send({ order: "cancel_emergency", group });
}

/** The user's own emergency state, with their alerts and their emergency calls in any group. */
export function endOwn(selected: Tile): void {
  const own = emergencies.value.filter((it) => it.isOwn && !isHazard(it));
  send({ order: "cancel_alert", group: (own[0]?.tile ?? selected).id, user: null });
  for (const { call, tile } of own) if (call === "emergency") send({ order: "cancel_emergency", group: tile.id });
}

export function mayRaise({ rights }: Tile): boolean {
  return rights.includes("emergency-alert") || rights.includes("emergency-call");
}

/** An alert needs no audio. A user who may not raise one makes an emergency call, with a tone. */
export function raise({ id, rights }: Tile): void {
  if (rights.includes("emergency-alert")) send({ order: "alert", group: id });
  else sendTone("warble", [id], "emergency");
}

export function startAlarm(): void {
  const isRinging = computed(() => radio.value.calls.some((call) => call.stage === "ringing"));
  const isDeaf = computed(() => user.value !== null && (outage.value !== null || !hasAudio.value));
  effect(() => {
    document.title = alarm.value
      ? `${alarm.value} · Talkburst`
      : outage.value
        ? "Not connected · Talkburst"
        : "Talkburst";
  });
  effect(() => (isAlarming.value && user.value?.hears_alerts ? repeat("alarm", ALARM_MS) : undefined));
  effect(() => (isRinging.value ? repeat("ring", 2 * ALARM_MS) : undefined));
  // A quiet console must not be taken for a quiet network.
  effect(() => {
    const timer = isDeaf.value ? setInterval(() => play("outage"), 3 * OUTAGE_ALARM_AFTER_MS) : 0;
    const first = isDeaf.value ? setTimeout(() => play("outage"), OUTAGE_ALARM_AFTER_MS) : 0;
    return () => [timer, first].forEach(clearTimeout);
  });
  keepActivity();
}

function repeat(sound: "alarm" | "ring", milliseconds: number): () => void {
  play(sound);
  const timer = setInterval(() => play(sound), milliseconds);
  return () => clearInterval(timer);
}

/** An emergency that was over before anybody looked still leaves a line. */
function keepActivity(): void {
  let before = new Map<string, Emergency>();
  effect(() => {
    const current = new Map(emergencies.value.map((it) => [`${it.tile.id} ${it.since}`, it]));
    const live = [...emergencies.value.map(({ key }) => key), ...privateEmergencies.value];
    untracked(() => {
      for (const [id, it] of current) {
        const [old, by] = [before.get(id), it.acknowledged_by];
        // The time of an acknowledgement is known only if it comes while the page is open.
        const seen = by ? `, acknowledged by ${by.name}` : "";
        if (!old) note(it.tile.name, `${kindOf(it)} from ${it.who.name}${seen}.`, !isHazard(it), it.since);
        else if (by && !old.acknowledged_by) note(it.tile.name, `${by.name} acknowledged ${it.who.name}.`);
      }
      for (const [id, it] of before) {
        const isCovered =
          isHazard(it) && emergencies.value.some((by) => by.tile.id === it.tile.id && by.who.id === it.who.id);
        if (current.has(id) || isCovered || !user.value) continue;
        note(it.tile.name, `The ${isHazard(it) ? "hazard alert" : "emergency"} of ${it.who.name} has ended.`);
      }
      if (silenced.value.some((key) => !live.includes(key)))
        silenced.value = silenced.value.filter((key) => live.includes(key));
    });
    before = current;
  });
}
