// Private calls, calls that ring, and requests for a call back.

import type { Call } from "../api";
import { moment } from "../format";
import { callBacks, dismissCallBack, overheardName, radio, tiles } from "../state/desk";
import { give } from "../state/dispatch";
import { isSilenced, silence } from "../state/emergencies";
import { isLive, send } from "../state/link";
import { privateCall, selectCall } from "../state/listening";
import { user } from "../state/session";
import { Icon } from "./Icon";

export function Calls() {
  const mayCall = user.value?.rights.includes("private-call") && isLive.value;
  const calls = radio.value.calls.toSorted((a, b) => Number(b.is_emergency) - Number(a.is_emergency));
  return (
    <>
      {calls.map((call) => (
        <CallBanner key={call.group} call={call} />
      ))}
      {radio.value.listened_to.map(({ id: target, name }) => (
        <div class="banner call" key={`listening ${target}`}>
          <Icon name="monitor" />
          <p role="status">
            <span class="kind">Discreet listening</span> <b>{name}</b>
          </p>
          <div class="actions">
            <button type="button" onClick={() => give({ action: "stop-listening", target })}>
              Stop
            </button>
          </div>
        </div>
      ))}
      {callBacks.value.map(({ user, name, is_urgent, time }) => (
        <div class="banner call" key={user}>
          <Icon name="callBack" />
          <p role="status">
            <span class="kind">{is_urgent ? "Urgent call-back request" : "Call-back request"}</span> <b>{name}</b> at{" "}
            {moment(time)}
          </p>
          <div class="actions">
            <button
              type="button"
              class="primary"
              disabled={!mayCall}
              onClick={() => {
                send({ order: "call", user, name, rings: true });
                dismissCallBack(user);
              }}
            >
              Call back
            </button>
            <button type="button" onClick={() => dismissCallBack(user)}>
              Dismiss
            </button>
          </div>
        </div>
      ))}
    </>
  );
}

function CallBanner({ call: { group, name, stage, is_emergency, talker } }: { call: Call }) {
  const [isPrivate, tile] = [group.startsWith("@"), tiles.value.get(group)];
  const kind = isPrivate
    ? is_emergency
      ? "Private emergency call"
      : "Private call"
    : group.startsWith("~")
      ? "Listening only"
      : (tile?.name ?? "Broadcast");
  const isOpen = is_emergency && !isSilenced(group);
  const state =
    stage === "up"
      ? talker
        ? talker === name
          ? "is talking"
          : `${talker} is talking`
        : "Connected"
      : stage === "ringing"
        ? "Ringing"
        : "Calling…";
  return (
    <div class={`banner ${is_emergency ? "emergency" : "call"} ${isOpen ? "is-open" : ""}`}>
      <Icon name={is_emergency ? "warning" : "call"} />
      <p role="status">
        <span class="kind">{kind}</span> <b>{overheardName(group) ?? name}</b> <span>{state}</span>
      </p>
      <div class="actions">
        {isOpen && (
          <button type="button" class="loud" onClick={() => silence(group)}>
            Acknowledge
          </button>
        )}
        {stage === "ringing" && (
          <button type="button" class="primary" onClick={() => send({ order: "answer", group })}>
            Answer
          </button>
        )}
        {stage === "up" && isPrivate && privateCall.value?.group !== group && (
          <button type="button" onClick={() => selectCall(group)}>
            Select call
          </button>
        )}
        <button type="button" onClick={() => send({ order: "hang_up", group })}>
          {stage === "ringing" ? "Decline" : "Hang up"}
        </button>
      </div>
    </div>
  );
}
