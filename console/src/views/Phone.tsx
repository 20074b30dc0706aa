// The field user's radio: one group, one large talk button, and the emergency button.

import { useEffect, useRef, useState } from "preact/hooks";

import type { Tile } from "../api";
import { radio } from "../state/desk";
import { endOwn, mayRaise, raise } from "../state/emergencies";
import { isLive } from "../state/link";
import { choices, isIn, listening, select, selected, shown } from "../state/listening";
import { prefer, preferences } from "../state/preferences";
import { hasFix } from "../state/whereabouts";
import { NoGroups, ReplayButton, Replaying } from "./Board";
import { Floor, Queue } from "./Floor";
import { Hold } from "./Hold";
import { Icon, IconButton } from "./Icon";
import { TalkButton } from "./TalkButton";

/** Long enough that a pocket does not do it. `phone.css` fills the button in the same time. */
const HOLD_MS = 2000;

export function Phone() {
  const [tile, { reportsLocation }] = [selected.value, preferences.value];
  useEffect(keepScreenOn, []);
  return (
    <main class="phone">
      <h1 class="unseen">Radio</h1>
      {tile ? (
        <div class="upper">
          <div class="row">
            <select aria-label="Group" value={tile.id} onChange={(event) => select(event.currentTarget.value)}>
              {choices.value.map(({ id, name }) => (
                <option key={id} value={id}>
                  {name}
                </option>
              ))}
            </select>
            <ReplayButton />
            <IconButton
              icon="place"
              label="Report my location"
              isOn={reportsLocation}
              onClick={() => prefer({ reportsLocation: !reportsLocation })}
            />
          </div>
          <Display picked={tile} />
        </div>
      ) : (
        <NoGroups />
      )}
      <TalkButton />
      {tile && radio.value.in_emergency && (
        <button type="button" onClick={() => endOwn(tile)}>
          Your calls are emergency calls. End that
        </button>
      )}
      {tile && mayRaise(tile) && <EmergencyButton onRaise={() => selected.value && raise(selected.value)} />}
    </main>
  );
}

/** It shows no talker whom the user does not hear. */
function Display({ picked }: { picked: Tile }) {
  const tile = shown.value ?? picked;
  const isOut = isLive.value && !isIn(tile);
  const isTalking = isLive.value && !isOut && tile.talkers.length > 0;
  return (
    <div class={`display ${isTalking ? "is-talking" : ""}`} data-group={tile.id}>
      {tile.id !== picked.id && !isOut && <p class="line heard-in">In {tile.name}</p>}
      {isOut ? <Outside group={picked.id} /> : <Floor tile={tile} />}
      {!isOut && <Queue tile={tile} />}
      <Replaying />
      {preferences.value.reportsLocation && <p class="dim whereabouts">{whereabouts()}</p>}
    </div>
  );
}

function Outside({ group }: { group: string }) {
  const { isTakenOut } = listening(group);
  if (!isTakenOut && !radio.value.refused.includes(group))
    return (
      <div class="floor">
        <p class="quiet">Joining…</p>
      </div>
    );
  return (
    <div class="outside">
      <p class="problem" role="status">
        {isTakenOut
          ? "A dispatcher took you out of this group. You do not hear it."
          : "You were refused this group, and do not hear it."}
      </p>
      {isTakenOut && (
        <button type="button" onClick={() => select(group)}>
          Join again
        </button>
      )}
    </div>
  );
}

function whereabouts(): string {
  const { privacy } = radio.value;
  if (privacy === "off") return "Location is turned off in Settings";
  if (!hasFix.value) return "Looking for your location…";
  return privacy === "hide" ? "Location is reported, and hidden from others" : "Location is reported";
}

function EmergencyButton({ onRaise }: { onRaise: () => void }) {
  const [isHeld, setHeld] = useState(false);
  const timer = useRef(0);
  const letGo = () => {
    clearTimeout(timer.current);
    setHeld(false);
  };
  const hold = () => {
    letGo();
    setHeld(true);
    timer.current = setTimeout(() => {
      letGo();
      onRaise();
    }, HOLD_MS);
  };
  return (
    <Hold class={`panic ${isHeld ? "is-held" : ""}`} disabled={!isLive.value} onHold={hold} onLetGo={letGo}>
      <Icon name="warning" /> <b>Emergency</b>{" "}
      {isLive.value ? (isHeld ? "Keep holding" : "Hold for 2 s") : "Not connected"}
    </Hold>
  );
}

/** A phone that sleeps stops the page, and its user would miss calls. */
function keepScreenOn(): () => void {
  let lock: WakeLockSentinel | undefined;
  const ask = () => {
    if ("wakeLock" in navigator && !document.hidden)
      navigator.wakeLock.request().then(
        (it) => (lock = it),
        () => undefined,
      );
  };
  document.addEventListener("visibilitychange", ask);
  ask();
  return () => {
    document.removeEventListener("visibilitychange", ask);
    void lock?.release();
  };
}
