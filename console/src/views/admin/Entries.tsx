import { useState } from "preact/hooks";

import { json, query, type Page } from "../../api";
import { count, label } from "../../format";
import { token } from "../../state/session";
import { Icon } from "../Icon";
import { Pending, useRemote } from "../remote";
import { EntryForm } from "./EntryForm";
import { shown, type Entry, type Kind } from "./kinds";

const MAX_LOADED = 10_000;
const MAX_SHOWN = 100;
const MAX_ITEMS = 5;

export async function loadEntries(path: string, first = ""): Promise<{ entries: Entry[]; isWhole: boolean }> {
  const entries: Entry[] = [];
  let after: string | null = first;
  while (after !== null && entries.length < MAX_LOADED) {
    const page: Page<Entry> = await json(`${path}${query({ after, limit: 1000 })}`);
    entries.push(...page.items);
    after = page.next;
  }
  return { entries, isWhole: after === null && !first };
}

export function Entries({ kind }: { kind: Kind }) {
  const [text, setText] = useState("");
  const [first, setFirst] = useState("");
  /** The ID that is being edited, which is empty for a new entry. */
  const [open, setOpen] = useState<string>();
  const remote = useRemote(first, () => loadEntries(kind.path, first));
  const { entries = [], isWhole = true } = remote.data ?? {};
  const matches = (entry: Entry) =>
    ["id", ...kind.columns].some((key) => shown(entry[key]).toLowerCase().includes(text.toLowerCase()));
  const found = text ? entries.filter(matches) : entries;
  const cell = (value: unknown) =>
    Array.isArray(value) && value.length > MAX_ITEMS
      ? `${shown(value.slice(0, MAX_ITEMS))} and ${count(value.length - MAX_ITEMS)} more`
      : shown(value);
  return (
    <>
      <h1>{kind.title}</h1>
      <div class="toolbar">
        <input
          type="search"
          aria-label={`Find ${kind.path}`}
          placeholder="Find"
          value={text}
          onInput={(event) => setText(event.currentTarget.value)}
        />
        {!isWhole && (
          <button type="button" onClick={() => setFirst(text.slice(0, -1))}>
            Load from this ID on
          </button>
        )}
        <span class="dim gap">
          {remote.data &&
            `${count(Math.min(found.length, MAX_SHOWN))} of ${count(entries.length)}${isWhole ? "" : " loaded"}`}
        </span>
        {(kind.name === "user" || kind.name === "group") && (
          <a class="button" download href={`/api/v1/fleet?csv=${kind.path}`}>
            <Icon name="download" /> Export CSV
          </a>
        )}
        {token.value?.rights.includes("write-fleet") && (
          <button type="button" class="primary" onClick={() => setOpen("")}>
            <Icon name="plus" /> New {kind.name}
          </button>
        )}
      </div>
      <Pending remote={remote} />
      {remote.data && found.length === 0 && (
        <p class="empty">{text ? "Nothing matches." : `There are no ${kind.path} yet.`}</p>
      )}
      {found.length > 0 && (
        <div class="sheet">
          <table>
            <thead>
              <tr>
                {["id", ...kind.columns].map((key, place) => (
                  <th class={place > 1 ? "optional" : ""}>{label(key)}</th>
                ))}
              </tr>
            </thead>
            <tbody>
              {found.slice(0, MAX_SHOWN).map((entry) => (
                <tr key={entry.id}>
                  <td>
                    <button type="button" class="link" onClick={() => setOpen(entry.id)}>
                      {entry.id}
                    </button>
                  </td>
                  {kind.columns.map((key, place) => (
                    <td class={place > 0 ? "optional" : ""}>{cell(entry[key])}</td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
      {open !== undefined && (
        <EntryForm kind={kind} id={open} onChange={remote.reload} onClose={() => setOpen(undefined)} />
      )}
    </>
  );
}
