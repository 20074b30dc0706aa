// Who talks in a group, for how much longer, and who waits.

import type { Tile } from "../api";
import { now } from "../state/clock";
import { nameOf } from "../state/desk";
import { isLive } from "../state/link";
import { user } from "../state/session";
import { Icon } from "./Icon";

export function Floor({ tile }: { tile: Tile }) {
  const [talker, second] = tile.talkers;
  if (!isLive.value) return <Quiet text="No live data" />;
  if (tile.patched_into) return <Quiet text={`Talks in ${nameOf(tile.patched_into)}`} />;
  if (!talker) return <Quiet text={tile.has_call ? "Floor free" : "Idle"} />;
  const { who } = talker;
  const about = [who.functional_alias, who.organization, second && `over ${second.who.name}`];
  return (
    <div class="floor">
      <p class="talker">
        <Icon name="voice" />
        <b title={who.name}>{who.id === user.value?.id ? `${who.name} (you)` : who.name}</b>
      </p>
      <p class="dim line">{about.filter(Boolean).join(" · ")}</p>
      <TimeLeft since={talker.since} until={talker.until} />
    </div>
  );
}

function Quiet({ text }: { text: string }) {
  return (
    <div class="floor">
      <p class="quiet">{text}</p>
    </div>
  );
}

function TimeLeft({ since, until }: { since: number; until: number }) {
  const left = Math.min(Math.max(0, until - now.value), until - since);
  const seconds = Math.ceil(left / 1000);
  return (
    <div class="time-left">
      <span class="bar">
        <span style={{ transform: `scaleX(${left / (until - since)})` }} />
      </span>
      {seconds > 120 ? `${Math.floor(seconds / 60)} min` : `${seconds} s`} left
    </div>
  );
}

export function Queue({ tile: { waiting, queue } }: { tile: Tile }) {
  if (waiting === 0 || !isLive.value) return null;
  return (
    <p class="line queue">
      <Icon name="queue" /> {waiting} waiting{queue.length > 0 && `: ${queue.map(({ name }) => name).join(", ")}`}
    </p>
  );
}
