// What a dispatcher does with an area: call it, regroup it, or mark it as a hazard.

import { useState } from "preact/hooks";

import { groups } from "../../state/desk";
import { give, may, type Order } from "../../state/dispatch";
import { isLive } from "../../state/link";
import { selectedId } from "../../state/listening";
import { Check } from "../Check";
import { Dialog } from "../Dialog";

export function mayUseAreas(): boolean {
  return ["system-call", "regroup", "mark-hazard"].some(may);
}

export function AreaOrders({ title, area, onClose }: { title: string; area: string; onClose: () => void }) {
  const warned = groups.value.filter((tile) => tile.rights.includes("mark-hazard") && !tile.temporary && !tile.gathers);
  const [name, setName] = useState("");
  const [follows, setFollows] = useState(true);
  const [group, setGroup] = useState((warned.find(({ id }) => id === selectedId.value) ?? warned[0])?.id);
  const [alerts, setAlerts] = useState("both");
  const given = name.trim() || undefined;
  const action = (text: string, order: Order) => (
    <button
      type="button"
      class="primary"
      disabled={!isLive.value}
      onClick={() => (give({ ...order, area }), onClose())}
    >
      {text}
    </button>
  );
  return (
    <Dialog title={title} onClose={onClose}>
      <label>
        Name
        <input
          value={name}
          maxLength={60}
          placeholder="Optional"
          onInput={(event) => setName(event.currentTarget.value)}
        />
      </label>
      {may("system-call") && (
        <div class="order">
          <p>Everyone in it hears you, and cannot reply. The talk key then goes there.</p>
          {action("System call", { action: "regroup", system: true, alias: given })}
        </div>
      )}
      {may("regroup") && (
        <div class="order">
          <div>
            <p>Everyone in it talks in a temporary group.</p>
            <Check label="Also those who enter later" isOn={follows} onChange={setFollows} />
          </div>
          {action("Regroup", { action: "regroup", follows, alias: given })}
        </div>
      )}
      {group && (
        <div class="order">
          <div class="row">
            <label>
              A hazard for
              <select value={group} onChange={(event) => setGroup(event.currentTarget.value)}>
                {warned.map(({ id, name }) => (
                  <option value={id}>{name}</option>
                ))}
              </select>
            </label>
            <label>
              Entering alerts
              <select value={alerts} onChange={(event) => setAlerts(event.currentTarget.value)}>
                <option value="both">Both</option>
                <option value="radio">The radio</option>
                <option value="dispatcher">Dispatchers</option>
              </select>
            </label>
          </div>
          {action("Mark hazard", { action: "hazard", group, alerts, name: given })}
        </div>
      )}
    </Dialog>
  );
}
