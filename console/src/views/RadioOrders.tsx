// What a dispatcher can have another user's radio do.

import { useState } from "preact/hooks";

import { groups, radio } from "../state/desk";
import { give, may, type Order } from "../state/dispatch";
import { isLive, send } from "../state/link";
import { selectedId } from "../state/listening";
import { Check } from "./Check";
import { Dialog } from "./Dialog";

const CLOSE_TRACK_SECONDS = 5;

export function mayOrderRadios(): boolean {
  return ["locate", "change-groups", "remote-call", "discreet-listen", "ambient-listen"].some(may);
}

type Props = { user: string; name: string; detail: string; onClose: () => void };

export function RadioOrders({ user, name, detail, onClose }: Props) {
  const [group, setGroup] = useState(selectedId.value ?? "");
  const [unnoticed, setUnnoticed] = useState(false);
  const button = (text: string, act: () => void) => (
    <button type="button" disabled={!isLive.value} onClick={() => (act(), onClose())}>
      {text}
    </button>
  );
  const order = (text: string, what: Order) => button(text, () => give(what));
  const isListening = radio.value.listened_to.some(({ id }) => id === user);
  return (
    <Dialog title={name} onClose={onClose}>
      <p class="dim">{detail}</p>
      <div class="toolbar">
        {may("private-call") && button("Call", () => send({ order: "call", user, name, rings: false }))}
        {may("locate") && [
          order("Locate now", { action: "locate", user }),
          order(`Track every ${CLOSE_TRACK_SECONDS} s`, { action: "track", user, seconds: CLOSE_TRACK_SECONDS }),
          order("Track as usual", { action: "track", user }),
        ]}
      </div>
      {(may("change-groups") || may("remote-call")) && (
        <label>
          Group
          <select value={group} onChange={(event) => setGroup(event.currentTarget.value)}>
            {groups.value.map(({ id, name }) => (
              <option value={id}>{name}</option>
            ))}
          </select>
        </label>
      )}
      {may("change-groups") && (
        <div class="toolbar">
          {order("Affiliate", { action: "affiliate", user, group })}
          {order("Deaffiliate", { action: "deaffiliate", user, group })}
          {order("Select on the radio", { action: "select", user, group })}
        </div>
      )}
      {["remote-call", "discreet-listen", "ambient-listen"].some(may) && <h3>These go into the audit log</h3>}
      {may("remote-call") && (
        <div class="toolbar">
          {order("Transmit to the group", { action: "call", user, group, unnoticed })}
          {order("Transmit to me", { action: "call", user, unnoticed })}
          <Check label="Without notice" isOn={unnoticed} onChange={setUnnoticed} />
        </div>
      )}
      <div class="toolbar">
        {may("discreet-listen") &&
          order(isListening ? "Stop listening" : "Listen to their calls", {
            action: isListening ? "stop-listening" : "listen",
            target: user,
          })}
        {may("ambient-listen") && order("Listen to their surroundings", { action: "ambient", user })}
      </div>
    </Dialog>
  );
}
