// The talk key, whichever button, finger or pedal holds it.

import { computed, effect, signal } from "@preact/signals";

import { hasAudio, microphone, setTransmitting } from "./audio";
import { radio, tell, tiles } from "./desk";
import { isLive, send, type AlertTone, type PressKind } from "./link";
import { alsoTo, callsEmergencyGroup, emergencyTile, privateCall, selectedId } from "./listening";
import { play } from "./sounds";

/** The last syllable is still on its way when the key comes up. */
const TAIL_MS = 200;

/** What holds the key. Only that can let go of it. */
export const holder = signal<string | null>(null);
export const isGranted = computed(() => radio.value.keys.some((key) => key.is_granted));
/** Where the talk key goes. */
export const targets = computed(() => {
  if (privateCall.value) return [privateCall.value.group];
  if (emergencyTile.value) return [emergencyTile.value.id];
  return [...new Set([selectedId.value ?? "", ...alsoTo.value])].filter((group) => tiles.value.has(group));
});

let tail = 0;

export function startTalk(): void {
  addEventListener("blur", releaseNow);
  addEventListener("pagehide", releaseNow);
  document.addEventListener("visibilitychange", releaseNow);
  effect(() => void (isReady() || releaseNow()));
  effect(() => void (isGranted.value && play("granted")));
}

export function press(source: string, groups = targets.value, kind = usualKind()): void {
  if (holder.value !== null || groups.length === 0) return;
  if (!isReady()) {
    const lack = !isLive.value ? "connection" : !hasAudio.value ? "audio connection" : "microphone";
    return tell("", `you cannot talk, because there is no ${lack}`, true);
  }
  clearTimeout(tail);
  tail = 0;
  holder.value = source;
  setTransmitting(true);
  send({ order: "press", groups, kind });
}

export function release(source: string): void {
  if (holder.value !== source) return;
  if (!isGranted.value) return releaseNow();
  holder.value = null;
  tail = setTimeout(releaseNow, TAIL_MS);
}

/** The desk sends it, and then releases the floor. */
export function sendTone(tone: AlertTone, groups = targets.value, kind: PressKind = "normal"): void {
  releaseNow();
  send({ order: "press", groups, kind, tone });
}

function usualKind(): PressKind {
  return callsEmergencyGroup.value && !privateCall.value ? "emergency" : "normal";
}

function isReady(): boolean {
  return isLive.value && hasAudio.value && microphone.value === "ready";
}

function releaseNow(): void {
  if (holder.peek() === null && tail === 0) return;
  clearTimeout(tail);
  [tail, holder.value] = [0, null];
  setTransmitting(false);
  send({ order: "release" });
}
