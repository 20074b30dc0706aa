// One call's messages between the server and each party, in the order of time.

import { useState } from "preact/hooks";

import { json, type Schemas } from "../../api";
import { count } from "../../format";
import { Dialog } from "../Dialog";
import { Icon } from "../Icon";
import { Pending, useRemote } from "../remote";

type Rung = Schemas["rung"];

/** Further parties share the last column. */
const MAX_COLUMNS = 8;
const KINDS: [string, string][] = [
  ["sip", "SIP"],
  ["floor", "Floor"],
  ["audio", "Audio"],
];

export function Ladder({ call }: { call: string }) {
  const path = `captures/${encodeURIComponent(call)}`;
  const remote = useRemote(path, () => json<Schemas["ladder"]>(`${path}/ladder`));
  const [hidden, setHidden] = useState<string[]>([]);
  const [party, setParty] = useState("");
  const [open, setOpen] = useState<Rung>();
  const all = remote.data?.rungs ?? [];
  const parties = [...new Set(all.map(({ party }) => party))];
  const rungs = all.filter((rung) => !hidden.includes(rung.kind) && (!party || rung.party === party));
  const columns = party
    ? [party]
    : parties.length > MAX_COLUMNS
      ? [...parties.slice(0, MAX_COLUMNS - 1), "others"]
      : parties;
  const toggle = (kind: string) =>
    setHidden(hidden.includes(kind) ? hidden.filter((other) => other !== kind) : [...hidden, kind]);
  return (
    <>
      <h1>Call {call}</h1>
      <div class="toolbar">
        <select aria-label="Party" value={party} onChange={(event) => setParty(event.currentTarget.value)}>
          <option value="">All parties</option>
          {parties.map((party) => (
            <option>{party}</option>
          ))}
        </select>
        {KINDS.map(([kind, name]) => (
          <button type="button" aria-pressed={!hidden.includes(kind)} onClick={() => toggle(kind)}>
            <Icon name={hidden.includes(kind) ? "cross" : "check"} /> {name}
          </button>
        ))}
        <span class="gap" />
        <button type="button" onClick={remote.reload}>
          <Icon name="replay" /> Reload
        </button>
        <a class="button" download href={`/api/v1/${path}`}>
          <Icon name="download" /> Capture
        </a>
      </div>
      <Pending remote={remote} />
      {remote.data && (
        <div class="sheet ladder" style={{ "--columns": columns.length }}>
          <div class="parties">
            {["server", ...columns].map((name) => (
              <b class="line">{name}</b>
            ))}
          </div>
          <ol>
            {rungs.map((rung) => {
              const { seconds, party, to_server, kind, label, packets } = rung;
              const place = columns.indexOf(party);
              return (
                <li class={`is-${kind} ${to_server ? "is-inbound" : ""}`}>
                  <span class="dim">{seconds.toFixed(3)}</span>
                  <button
                    type="button"
                    style={{ "--span": place < 0 ? columns.length : place + 1 }}
                    onClick={() => setOpen(rung)}
                  >
                    {label}
                    {packets > 1 && `, ${count(packets)} packets`}
                    <span class={place < 0 ? "" : "unseen"}>
                      {" "}
                      {to_server ? "from" : "to"} {party}
                    </span>
                  </button>
                </li>
              );
            })}
          </ol>
        </div>
      )}
      {Boolean(remote.data?.left_out) && <p class="dim">The capture has {count(remote.data?.left_out ?? 0)} more.</p>}
      {open && (
        <Dialog
          title={`${open.label} ${open.to_server ? "from" : "to"} ${open.party}`}
          onClose={() => setOpen(undefined)}
        >
          <pre tabIndex={0}>{open.lines.join("\n") || `${count(open.packets)} packets`}</pre>
          <p class="dim">Keys and random values are left out. The capture has every byte.</p>
        </Dialog>
      )}
    </>
  );
}
