// Reports where this device is, once its user has turned that on.

import { computed, effect, signal } from "@preact/signals";

import { radio, tell } from "./desk";
import { send } from "./link";
import { prefer, preferences } from "./preferences";

const BETWEEN_REPORTS_MS = 10_000;
/** A device that stands still tells nothing by itself, and its location would go stale. */
const ASK_EVERY_MS = 30_000;

export const hasFix = signal(false);

export function startWhereabouts(): void {
  const isOn = computed(
    () => preferences.value.reportsLocation && radio.value.is_ready && radio.value.privacy !== "off",
  );
  effect(() => (isOn.value ? watch() : undefined));
}

function watch(): () => void {
  let [reportedAt, isOver] = [-Infinity, false];
  const take = ({ coords: { latitude, longitude, accuracy } }: GeolocationPosition) => {
    if (isOver) return;
    const report = performance.now() - reportedAt >= BETWEEN_REPORTS_MS;
    if (report) reportedAt = performance.now();
    hasFix.value = true;
    send({ order: "locate", latitude, longitude, accuracy, report });
  };
  const fail = (error: GeolocationPositionError) => {
    hasFix.value = false;
    if (error.code !== error.PERMISSION_DENIED || isOver) return;
    prefer({ reportsLocation: false });
    tell("", "the browser does not give this page the location. Allow it for this site", true);
  };
  const options = { enableHighAccuracy: true, maximumAge: BETWEEN_REPORTS_MS };
  const watcher = navigator.geolocation.watchPosition(take, fail, options);
  const timer = setInterval(() => navigator.geolocation.getCurrentPosition(take, fail, options), ASK_EVERY_MS);
  return () => {
    [isOver, hasFix.value] = [true, false];
    navigator.geolocation.clearWatch(watcher);
    clearInterval(timer);
  };
}
