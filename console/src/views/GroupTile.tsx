import { useComputed } from "@preact/signals";

import type { Tile } from "../api";
import { count } from "../format";
import { radio } from "../state/desk";
import { isHazard } from "../state/emergencies";
import { isLive } from "../state/link";
import { alsoTo, listening, select, selectedId, toggleAlso } from "../state/listening";
import { listen } from "../state/preferences";
import { press, release } from "../state/talk";
import { Floor, Queue } from "./Floor";
import { Hold } from "./Hold";
import { Icon, IconButton } from "./Icon";
import { PatchButtons } from "./Patch";

export function GroupTile({ tile }: { tile: Tile }) {
  const { id, name, affiliated, some_affiliated } = tile;
  const isSending = useComputed(() => radio.value.keys.some((key) => key.group === id && key.is_granted)).value;
  const isRefused = useComputed(() => radio.value.refused.includes(id)).value;
  const { isMonitored, isMuted, volume } = listening(id);
  const [isSelected, isAlso, inDistress] = [
    id === selectedId.value,
    alsoTo.value.includes(id),
    tile.distresses.length > 0,
  ];
  const isHeard = isMonitored || inDistress;
  const calls = tile.distresses.filter((it) => !isHazard(it));
  const states = {
    "is-selected": isSelected || isAlso,
    "is-talking": isLive.value && tile.talkers.length > 0,
    "is-sending": isSending,
    "is-emergency": calls.length > 0,
    "is-hazard": inDistress && calls.length === 0,
    "is-off": !isHeard || !isLive.value,
  };
  const tags: [unknown, string, string][] = [
    [calls.length > 0, "is-emergency", calls.some((it) => it.alert || it.call === "emergency") ? "Emergency" : "Peril"],
    [states["is-hazard"], "is-warning", "Hazard"],
    [tile.broadcast && isLive.value, "", "Broadcast"],
    [tile.temporary && !inDistress, "", tile.temporary === "patch" ? "Patch" : "Temporary"],
    [tile.patched_into, "is-warning", "Patched"],
    [isSelected, "is-selected", "Selected"],
    [isAlso, "is-selected", "Also"],
    [isHeard && isRefused, "is-warning", "Refused"],
    [!isHeard, "", "Off"],
    [isHeard && (isMuted || volume === 0) && !inDistress, "is-warning", "Muted"],
  ];
  const more = (affiliated ?? 0) > some_affiliated.length ? "…" : "";
  return (
    <li
      class={["tile", ...Object.entries(states).flatMap(([state, holds]) => (holds ? state : []))].join(" ")}
      data-group={id}
    >
      <div class="tile-head">
        <h2>
          <button type="button" title={name} aria-pressed={isSelected} onClick={() => select(id)}>
            {name}
          </button>
        </h2>
        {tags.map(([holds, look, text]) => Boolean(holds) && <span class={`tag ${look}`}>{text}</span>)}
        <PatchButtons tile={tile} />
      </div>
      <Floor tile={tile} />
      <div class="tile-facts">
        <Queue tile={tile} />
        {affiliated !== null && isLive.value && (
          <p class="line dim">
            <Icon name="people" /> {count(affiliated)} affiliated
            {affiliated > 0 && `: ${some_affiliated.join(", ")}${more}`}
          </p>
        )}
      </div>
      <div class="tile-controls">
        <IconButton
          icon={isHeard ? "monitor" : "unmonitored"}
          label={`Monitor ${name}`}
          isOn={isHeard}
          disabled={isSelected || isAlso || inDistress}
          onClick={() => listen(id, { isMonitored: !isMonitored })}
        />
        <IconButton
          icon={isMuted ? "muted" : "sound"}
          label={`Mute ${name}`}
          isOn={isMuted}
          onClick={() => listen(id, { isMuted: !isMuted })}
        />
        <input
          type="range"
          min="0"
          max="1"
          step="0.05"
          value={volume}
          aria-label={`Volume of ${name}`}
          onInput={(event) => listen(id, { volume: event.currentTarget.valueAsNumber })}
        />
        <IconButton
          icon={isAlso ? "check" : "plus"}
          label={`Also talk to ${name}`}
          isOn={isAlso}
          disabled={isSelected || tile.receive_only}
          onClick={() => toggleAlso(id)}
        />
        <Hold
          class="square key"
          label={`Hold to talk to ${name} alone`}
          disabled={tile.receive_only || !isHeard || !isLive.value}
          onHold={() => press(`tile ${id}`, [id])}
          onLetGo={() => release(`tile ${id}`)}
        >
          <Icon name="talk" />
        </Hold>
      </div>
    </li>
  );
}
