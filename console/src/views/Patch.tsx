// Patches a tile's group to others, or ends a temporary group.

import { useState } from "preact/hooks";

import type { Tile } from "../api";
import { groups } from "../state/desk";
import { give } from "../state/dispatch";
import { isLive } from "../state/link";
import { Check } from "./Check";
import { Dialog } from "./Dialog";
import { IconButton } from "./Icon";

function isPatchable({ rights, temporary, patched_into, gathers }: Tile): boolean {
  return rights.includes("regroup") && !patched_into && !gathers && (!temporary || temporary === "users");
}

export function PatchButtons({ tile }: { tile: Tile }) {
  const [open, setOpen] = useState<"patch" | "end">();
  const close = () => setOpen(undefined);
  const mayEnd = tile.temporary && (tile.rights.includes("regroup") || tile.rights.includes("system-call"));
  return (
    <>
      {isPatchable(tile) && <IconButton icon="link" label={`Patch ${tile.name}`} onClick={() => setOpen("patch")} />}
      {mayEnd && <IconButton icon="cross" label={`End ${tile.name}`} onClick={() => setOpen("end")} />}
      {open === "patch" && <Patch tile={tile} onClose={close} />}
      {open === "end" && (
        <Dialog title={`End ${tile.name}?`} onClose={close}>
          <p>Its call ends, and its members go back to their own groups.</p>
          <div class="dialog-foot">
            <button type="button" onClick={close}>
              Keep it
            </button>
            <button
              type="button"
              class="danger"
              disabled={!isLive.value}
              onClick={() => (give({ action: "ungroup", group: tile.id }), close())}
            >
              End it
            </button>
          </div>
        </Dialog>
      )}
    </>
  );
}

function Patch({ tile, onClose }: { tile: Tile; onClose: () => void }) {
  const [chosen, setChosen] = useState<string[]>([]);
  const [isOneWay, setOneWay] = useState(false);
  const others = groups.value.filter((other) => other.id !== tile.id && isPatchable(other));
  const choose = (id: string, isOn: boolean) => setChosen(isOn ? [...chosen, id] : chosen.filter((it) => it !== id));
  const patch = () => {
    give({ action: "regroup", groups: [tile.id, ...chosen], one_way: isOneWay });
    onClose();
  };
  return (
    <Dialog title={`Patch ${tile.name}`} onClose={onClose}>
      <fieldset class="checks">
        <legend>{others.length > 0 ? "Together with" : "There is no other group that you can patch."}</legend>
        {others.map(({ id, name }) => (
          <Check key={id} label={name} isOn={chosen.includes(id)} onChange={(isOn) => choose(id, isOn)} />
        ))}
      </fieldset>
      <Check
        label="One-way: they hear you, and go on talking in their own groups"
        isOn={isOneWay}
        onChange={setOneWay}
      />
      <div class="dialog-foot">
        <button type="button" class="primary" disabled={chosen.length === 0 || !isLive.value} onClick={patch}>
          Patch
        </button>
      </div>
    </Dialog>
  );
}
