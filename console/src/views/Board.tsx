// The dispatcher's screen: a tile for each group, and the controls of the selected one.

import { useState } from "preact/hooks";

import type { Tile } from "../api";
import { clockTime } from "../format";
import { activity, groups, nameOf, radio } from "../state/desk";
import { isLive, outage, send, type AlertTone } from "../state/link";
import { alsoTo, selected } from "../state/listening";
import { user } from "../state/session";
import { press, release, sendTone } from "../state/talk";
import { GroupTile } from "./GroupTile";
import { Hold } from "./Hold";
import { Icon } from "./Icon";
import { Members } from "./Members";
import { TalkButton } from "./TalkButton";

const TONES: [AlertTone, string][] = [
  ["steady", "Steady"],
  ["warble", "Warble"],
  ["pulsed", "Pulsed"],
];
/** With more groups than this, the tiles are smaller and can be searched. */
const FEW = 12;

export function Board() {
  return (
    <main class="board">
      <h1 class="unseen">Talk</h1>
      <section class="side" aria-label="Talk controls">
        <TalkButton />
        <Selected />
        <Activity />
      </section>
      <Tiles />
    </main>
  );
}

function Tiles() {
  const [text, setText] = useState("");
  const isMany = groups.value.length > FEW;
  const shown = groups.value.filter(
    (tile) => tile.distresses.length > 0 || tile.name.toLowerCase().includes(text.toLowerCase()),
  );
  return (
    <section class="groups" aria-label="Groups">
      {isMany && (
        <div class="toolbar">
          <input
            type="search"
            aria-label="Find a group"
            placeholder="Find a group"
            value={text}
            onInput={(event) => setText(event.currentTarget.value)}
          />
          <span class="dim">
            {shown.length} of {groups.value.length} groups
            {isLive.value && `, ${groups.value.filter((tile) => tile.talkers.length > 0).length} talking`}
          </span>
        </div>
      )}
      {groups.value.length === 0 && <NoGroups />}
      <ul class={`tiles ${isMany ? "is-dense" : ""}`}>
        {shown.map((tile) => (
          <GroupTile key={tile.id} tile={tile} />
        ))}
      </ul>
    </section>
  );
}

export function NoGroups() {
  if (!isLive.value)
    return <p class="empty">{outage.value ? "Your groups will show once the server answers." : "Connecting…"}</p>;
  return <p class="empty">You are a member of no group. Once an administrator adds you to one, it shows here.</p>;
}

function Selected() {
  const tile = selected.value;
  return (
    <>
      {tile && <Controls tile={tile} />}
      <Members key={tile?.id} group={tile?.id} isListed={tile?.rights.includes("see-groups") ?? false} />
    </>
  );
}

function Controls({ tile: { id, rights, talkers, receive_only, chat } }: { tile: Tile }) {
  const isOff = !isLive.value;
  const talker = talkers.find(({ who }) => who.id !== user.value?.id);
  return (
    <div class="controls">
      {alsoTo.value.length > 0 && (
        <button type="button" class="wide" onClick={() => (alsoTo.value = [])}>
          Talk to the selected group alone
        </button>
      )}
      <div class="row">
        <ReplayButton group={id} />
        {rights.includes("revoke") && (
          <button
            type="button"
            aria-disabled={isOff || !talker}
            title="Take the floor from the talker"
            onClick={() => talker && send({ order: "revoke", group: id })}
          >
            Revoke
          </button>
        )}
        {rights.includes("broadcast") && (
          <Hold
            class=""
            label="Broadcast: hold to talk, with no replies"
            disabled={isOff || chat || receive_only}
            onHold={() => press("broadcast", [id], "broadcast")}
            onLetGo={() => release("broadcast")}
          >
            Broadcast
          </Hold>
        )}
      </div>
      <div class="row" role="group" aria-label="Send an alert tone">
        <span class="dim">Tone</span>
        {TONES.map(([tone, name]) => (
          <button type="button" disabled={isOff || receive_only} onClick={() => sendTone(tone)}>
            {name}
          </button>
        ))}
      </div>
      <Replaying />
    </div>
  );
}

export function ReplayButton({ group }: { group?: string }) {
  const { replaying } = radio.value;
  return (
    <button
      type="button"
      disabled={!isLive.value}
      title={group ? "The last talkburst of this group" : "The last talkburst that you heard"}
      onClick={() => send({ order: "replay", group })}
    >
      <Icon name={replaying ? "stop" : "replay"} /> {replaying ? "Stop" : "Replay"}
    </button>
  );
}

export function Replaying() {
  const { replaying } = radio.value;
  if (!replaying) return null;
  return (
    <p class="replaying" role="status">
      <Icon name="replay" /> Replay of {replaying.talker} in {nameOf(replaying.group)}
    </p>
  );
}

function Activity() {
  return (
    <section class="activity">
      <h2>Activity</h2>
      <ol tabIndex={0} aria-label="Activity">
        {activity.value.length === 0 && <li class="dim">Emergencies and refusals are noted here.</li>}
        {activity.value.map(({ number, time, about, text, isGrave }) => (
          <li key={number} class={isGrave ? "is-grave" : ""}>
            <time class="dim">{clockTime(time)}</time>
            <span>
              {about && <b>{about}: </b>}
              {text}
            </span>
          </li>
        ))}
      </ol>
    </section>
  );
}
