import { useState } from "preact/hooks";

import { elapsed, moment } from "../format";
import { now } from "../state/clock";
import {
  acknowledge,
  cancel,
  emergencies,
  isHazard,
  kindOf,
  mayAcknowledge,
  mayCancel,
  type Emergency,
} from "../state/emergencies";
import { isLive } from "../state/link";
import { emergencyTile, isRadio, select, selected } from "../state/listening";
import { wanted } from "../state/map";
import { Dialog } from "./Dialog";
import { Icon } from "./Icon";

export function Emergencies({ hazards }: { hazards: boolean }) {
  return (
    <>
      {emergencies.value
        .filter((it) => isHazard(it) === hazards)
        .map((emergency) => (
          <Banner key={`${emergency.tile.id} ${emergency.since}`} emergency={emergency} />
        ))}
    </>
  );
}

function Banner({ emergency }: { emergency: Emergency }) {
  const { who, tile, since, latitude, longitude, acknowledged_by, isOpen, isOwn } = emergency;
  const [isConfirming, setConfirming] = useState(false);
  const name = isOwn ? "You" : who.name;
  const others = emergency.call ? tile.distresses.filter((other) => other.call && other.since !== since) : [];
  const hazard = isHazard(emergency);
  const isSelected = [
    selected.value?.id,
    isRadio.value && selected.value?.patched_into,
    emergencyTile.value?.id,
  ].includes(tile.id);
  const goToGroup = () => {
    select(tile.id);
    location.hash = "/talk";
  };
  return (
    <div class={`banner emergency ${hazard ? "is-hazard" : ""} ${isOpen ? "is-open" : ""}`}>
      <Icon name={hazard ? "place" : "warning"} />
      <div>
        <p role="alert">
          <span class="kind">{kindOf(emergency)}</span> <b>{name}</b> in <b>{tile.name}</b>
        </p>
        <p class="facts">
          <Since time={since} />
          {emergency.hazard && <b>Entered {emergency.hazard}</b>}
          {who.functional_alias && <span>{who.functional_alias}</span>}
          {who.organization && <span>{who.organization}</span>}
          {latitude !== null && longitude !== null && (
            <a href="#/map" title="Show on the map" onClick={() => (wanted.value = [latitude, longitude])}>
              {latitude.toFixed(4)}, {longitude.toFixed(4)}
            </a>
          )}
          <b>{acknowledged_by ? `Acknowledged by ${acknowledged_by.name}` : "Not acknowledged"}</b>
          {!isLive.value && <b>Last known</b>}
        </p>
      </div>
      <div class="actions">
        {isOpen && (
          <button type="button" class="loud" onClick={() => acknowledge(emergency)}>
            {mayAcknowledge(emergency) && isLive.value ? "Acknowledge" : "Silence"}
          </button>
        )}
        {!isSelected && (
          <button type="button" onClick={goToGroup}>
            Select group
          </button>
        )}
        {!isOpen && mayCancel(emergency) && (
          <button type="button" disabled={!isLive.value} onClick={() => setConfirming(true)}>
            {hazard ? "Cancel alert" : "Cancel emergency"}
          </button>
        )}
      </div>
      {isConfirming && (
        <Dialog
          title={hazard ? "Cancel the hazard alert?" : "Cancel the emergency?"}
          onClose={() => setConfirming(false)}
        >
          {hazard ? (
            <p>
              It ends at every desk of <b>{tile.name}</b>.
            </p>
          ) : (
            <p>
              Everyone in <b>{tile.name}</b> is told that {isOwn ? "you no longer need" : `${name} no longer needs`}{" "}
              help.
            </p>
          )}
          {others.length > 0 && tile.rights.includes("cancel-emergency") && (
            <p class="problem">This also ends the emergency call of {others.map(({ who }) => who.name).join(", ")}.</p>
          )}
          <div class="dialog-foot">
            <button type="button" onClick={() => setConfirming(false)}>
              Keep it
            </button>
            <button
              type="button"
              class="danger"
              onClick={() => {
                cancel(emergency);
                setConfirming(false);
                // The banner is about to go, and the focus with it.
                setTimeout(() => document.querySelector<HTMLElement>(".talk, .tabs a")?.focus());
              }}
            >
              End it
            </button>
          </div>
        </Dialog>
      )}
    </div>
  );
}

function Since({ time }: { time: number }) {
  return (
    <span>
      Since {moment(time)} ({elapsed(now.value - time)})
    </span>
  );
}
