import type { Tile } from "../api";
import { microphone } from "../state/audio";
import { carrierOf, nameOf, radio, tiles } from "../state/desk";
import { keyName } from "../state/keyboard";
import { isLive } from "../state/link";
import { callsEmergencyGroup, emergencyTile, isIn, listening, privateCall } from "../state/listening";
import { preferences } from "../state/preferences";
import { user } from "../state/session";
import { holder, isGranted, press, release, targets } from "../state/talk";
import { Hold } from "./Hold";
import { Icon } from "./Icon";

/** It says what a press would do, and then what has come of it. */
export function TalkButton() {
  const { keys } = radio.value;
  // The server has yet to form the group, or has not told of it.
  const isUnnamed = callsEmergencyGroup.value && !emergencyTile.value && !privateCall.value;
  const aimed = isUnnamed ? [] : targets.value.flatMap((group) => tiles.value.get(group) ?? []);
  const chosen = aimed.map(carrierOf);
  const isLeft = (tile: Tile) =>
    !isIn(tile) && (listening(tile.id).isTakenOut || radio.value.refused.includes(tile.id));
  const isOut = aimed.length > 0 && aimed.every(isLeft) && !radio.value.in_emergency;
  const onlyListens = chosen.length > 0 && chosen.every((tile) => tile.receive_only);
  const names = (groups: string[]) =>
    groups.length > 2 ? `${groups.length} groups` : groups.map(nameOf).join(" and ");
  const where = privateCall.value
    ? `privately to ${privateCall.value.name}`
    : `to ${isUnnamed ? "your emergency group" : names([...new Set(chosen.map(({ id }) => id))])}`;
  const busy = chosen.find((tile) => tile.talkers.some(({ who }) => who.id !== user.value?.id));
  const [granted, queued] = [keys.filter((key) => key.is_granted), keys.find((key) => key.position !== null)];

  const [title, detail] = ((): [string, string] => {
    if (!isLive.value) return ["Not connected", "Nobody can hear you"];
    if (granted.length > 0) {
      const waiting = keys.length > granted.length ? `, waiting in ${keys.length - granted.length}` : "";
      return ["Talking", `to ${names(granted.map(({ group }) => group))}${waiting}`];
    }
    if (queued) return [`Number ${queued.position} in the queue`, "Keep holding"];
    if (keys.length > 0) return ["Asking for the floor", "Keep holding"];
    if (holder.value) return ["Not talking", "Let go, and press again"];
    if (targets.value.length === 0) return ["No group", "There is nobody to talk to"];
    if (isOut) return ["Not in the group", `You cannot talk ${where}`];
    if (onlyListens) return ["Listen only", `You may not talk ${where}`];
    if (microphone.value !== "ready") return ["No microphone", "You can only listen"];
    if (busy?.would_override) return ["Hold to override", `${busy.talkers.at(-1)?.who.name} in ${busy.name}`];
    if (busy?.broadcast) return ["Broadcast", "It takes no replies"];
    return [busy ? "Hold to queue" : "Hold to talk", where];
  })();
  return (
    <Hold
      class={`talk ${isGranted.value ? "is-sending" : keys.length > 0 ? "is-waiting" : ""}`}
      disabled={!isLive.value || isOut || onlyListens || targets.value.length === 0}
      onHold={() => press("button")}
      onLetGo={() => release("button")}
    >
      <Icon name="talk" />
      <strong>{title}</strong>
      <span>{detail}</span>
      <kbd>{keyName(preferences.value.keys.talk)}</kbd>
    </Hold>
  );
}
