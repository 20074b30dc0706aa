// Says plainly what does not work, and what the user can do about it.

import type { ComponentChildren } from "preact";

import { sentence } from "../api";
import { clockTime } from "../format";
import { audioFault, hasAudio, microphone, openMicrophone, speakerIsBlocked } from "../state/audio";
import { isLive, outage } from "../state/link";
import { tonesAreBlocked } from "../state/sounds";
import { Icon } from "./Icon";

const MICROPHONE = {
  refused: "The microphone is blocked, so you can listen and not talk. Allow it for this site in the browser.",
  missing: "No microphone can be opened, so you can listen and not talk. Check that one is plugged in and free.",
  insecure: "A microphone needs HTTPS, so you can listen and not talk. Open this page with https://.",
};

export function Trouble() {
  const [lost, state] = [outage.value, microphone.value];
  return (
    <>
      {lost && (
        <Line>
          <b>Not connected since {clockTime(lost.since)}.</b> Nothing here is live, and you hear nobody.{" "}
          {lost.cause && sentence(lost.cause)} Reconnecting…
        </Line>
      )}
      {isLive.value && !hasAudio.value && audioFault.value && (
        <Line>
          <b>No audio.</b> You cannot hear or talk. {sentence(audioFault.value)} Trying again…
        </Line>
      )}
      {(speakerIsBlocked.value || tonesAreBlocked.value) && (
        // Any click wakes the speaker.
        <Line action={<button type="button">Turn on sound</button>}>
          <b>Sound is off.</b> The browser plays neither speech nor alarms until you click.
        </Line>
      )}
      {state !== "ready" && state !== "asking" && (
        <Line
          action={
            state !== "insecure" && (
              <button type="button" onClick={() => void openMicrophone()}>
                Try again
              </button>
            )
          }
        >
          {MICROPHONE[state]}
        </Line>
      )}
    </>
  );
}

function Line({ children, action }: { children: ComponentChildren; action?: ComponentChildren }) {
  return (
    <div class="banner trouble" role="alert">
      <Icon name="warning" />
      <p>{children}</p>
      {action}
    </div>
  );
}
