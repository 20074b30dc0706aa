import { useState } from "preact/hooks";

import { clockTime } from "../format";
import { hasAudio, microphone } from "../state/audio";
import { now } from "../state/clock";
import { nameOf, radio } from "../state/desk";
import { isLive } from "../state/link";
import { isRadio } from "../state/listening";
import { token, user } from "../state/session";
import { isGranted } from "../state/talk";
import { Icon, IconButton } from "./Icon";
import { Settings } from "./Settings";

export function Header({ screen }: { screen: string }) {
  const [showsSettings, setShowsSettings] = useState(false);
  const screens: [string, string, unknown][] = [
    ["talk", "Talk", user.value],
    ["map", "Map", user.value && (!isRadio.value || user.value.rights.includes("locate"))],
    ["history", "History", !isRadio.value || user.value?.has_history || token.value],
    ["admin", "Administration", !isRadio.value || token.value],
  ];
  const offered = screens.filter(([id, , isOffered]) => isOffered || id === screen);
  return (
    <header class="top">
      <span class="brand">
        <img src="/console/icon.svg" alt="" /> <span>Talkburst</span>
      </span>
      {offered.length > 1 && (
        <nav class="tabs" aria-label="Screens">
          {offered.map(([id, name]) => (
            <a href={`#/${id}`} aria-current={id === screen ? "page" : undefined}>
              {name}
            </a>
          ))}
        </nav>
      )}
      <span class="gap" />
      {screen !== "talk" && isGranted.value && (
        <span class="tag is-sending">
          <Icon name="talk" /> Talking to {radio.value.keys.map(({ group }) => nameOf(group)).join(", ")}
        </span>
      )}
      {user.value && (
        <ul class="lamps" aria-label="Status">
          <Lamp isOn={isLive.value && radio.value.is_ready} on="Connected" off="Not connected" />
          <Lamp isOn={hasAudio.value} on="Audio" off="No audio" />
          <Lamp isOn={microphone.value === "ready"} on="Microphone" off="No microphone" />
        </ul>
      )}
      <Clock />
      <span class="who">
        <b>{user.value?.name ?? token.value?.id}</b>
        <span class="dim">{user.value ? user.value.organization : "Administrator"}</span>
      </span>
      <IconButton icon="settings" label="Settings" onClick={() => setShowsSettings(true)} />
      {showsSettings && <Settings onClose={() => setShowsSettings(false)} />}
    </header>
  );
}

function Lamp({ isOn, on, off }: { isOn: boolean; on: string; off: string }) {
  return (
    <li class={isOn ? "is-on" : "is-off"}>
      <Icon name={isOn ? "check" : "cross"} /> {isOn ? on : off}
    </li>
  );
}

function Clock() {
  return <time class="clock">{clockTime(now.value)}</time>;
}
