// The field user's radio: one group, one large talk button, and the emergency button.

import { useEffect, useRef, useState } from "preact/hooks";

import { groups, radio } from "../state/desk";
import { mayRaise, raise } from "../state/emergencies";
import { isLive, send } from "../state/link";
import { select, selected } from "../state/listening";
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
          {" "}
          <div class="row">
            <select aria-label="Group" value={tile.id} onChange={(event) => select(event.currentTarget.value)}>
              {groups.value.map(({ id, name }) => (
                <option key={id} value={id}>
                  {name}
                </option>
              ))}
            </select>
            <ReplayButton group={tile.id} />
            <IconButton
              icon="place"
              label="Report my location"
              isOn={reportsLocation}
              onClick={() => prefer({ reportsLocation: !reportsLocation })}
            />
          </div>
          <div class={`display ${isLive.value && tile.talkers.length > 0 ? "is-talking" : ""}`} data-group={tile.id}>
            <Floor tile={tile} />
            <Queue tile={tile} />
            <Replaying />
            {reportsLocation && <p class="dim">{whereabouts()}</p>}
            {radio.value.refused.includes(tile.id) && (
              <p class="problem">You were refused this group, and do not hear it.</p>
            )}
          </div>{" "}
        </div>
      ) : (
        <NoGroups />
      )}
      <TalkButton />
      {tile && radio.value.in_emergency && (
        <button type="button" onClick={() => send({ order: "cancel_alert", group: tile.id, user: null })}>
          Your calls are emergency calls. End that
        </button>
      )}
      {tile && mayRaise(tile) && <EmergencyButton onRaise={() => selected.value && raise(selected.value)} />}
    </main>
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
