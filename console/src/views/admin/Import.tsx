// Users or groups from a spreadsheet: first a preview, and then the change.

import { useState } from "preact/hooks";

import { json, Problem, query, type Schemas } from "../../api";
import { count, label } from "../../format";
import { Icon } from "../Icon";
import { ProblemBox, useAction } from "../remote";
import { shown } from "./kinds";

type Changes = Schemas["changes"];
type Sheet = { name: string; bytes: ArrayBuffer };
type KeyChange = Partial<Record<"from" | "to" | "added" | "removed" | "hidden", unknown>>;

const MAX_SHOWN = 200;

export function Import() {
  const [sheet, setSheet] = useState<Sheet>();
  const [kind, setKind] = useState("");
  const [changes, setChanges] = useState<Changes>();
  const { isBusy, problem, run } = useAction();
  const submit = async ({ name, bytes }: Sheet, as: string, dry_run: boolean) => {
    setChanges(undefined);
    const options = { method: "POST", headers: { "Content-Type": "text/csv" }, body: bytes };
    setChanges(await json<Changes>(`fleet/import${query({ name, as, dry_run })}`, options));
  };
  const choose = (input: HTMLInputElement) => {
    const file = input.files?.[0];
    if (!file) return;
    run(async () => {
      // What is imported is what was previewed, even if the file is saved again meanwhile.
      const bytes = await file.arrayBuffer().catch(() => Promise.reject(new Problem(400, "the file cannot be read")));
      input.value = "";
      setSheet({ name: file.name, bytes });
      await submit({ name: file.name, bytes }, kind, true);
    });
  };
  const total = changes ? changes.created + changes.changed : 0;
  return (
    <>
      <h1>Import</h1>
      <p class="dim">
        A CSV file of users or of groups, with their keys as headings. Nothing changes until you have seen the preview.
      </p>
      <div class="toolbar">
        <label class="button primary">
          Choose a file
          <input
            class="unseen"
            type="file"
            accept=".csv,.tsv,.txt"
            disabled={isBusy}
            onChange={(event) => choose(event.currentTarget)}
          />
        </label>
        <select
          aria-label="What the file holds"
          value={kind}
          disabled={isBusy}
          onChange={({ currentTarget: { value } }) => {
            setKind(value);
            if (sheet) run(() => submit(sheet, value, true));
          }}
        >
          <option value="">Users or groups, as its headings say</option>
          <option value="users">Users</option>
          <option value="groups">Groups</option>
        </select>
        <b>{sheet?.name}</b>
      </div>
      {isBusy && <p class="empty">Checking the whole fleet…</p>}
      <ProblemBox problem={problem} />
      {!sheet && !isBusy && (
        <pre class="card">
          {"ID,Alias,Role,Password,Groups\nengine-3,Engine 3,responder,a long random secret,operations"}
        </pre>
      )}
      {changes && sheet && (
        <>
          <div class="toolbar" role="status">
            <b class="gap">
              {!changes.dry_run && <Icon name="check" />} {changes.dry_run ? "Preview" : "Imported"}:{" "}
              {count(changes.created)} new, {count(changes.changed)} changed
            </b>
            {changes.dry_run && total > 0 && (
              <button type="button" class="primary" onClick={() => run(() => submit(sheet, kind, false))}>
                Import these
              </button>
            )}
          </div>
          {total > 0 && <Preview changes={changes.changes.slice(0, MAX_SHOWN)} />}
          {total > MAX_SHOWN && <p class="dim">And {count(total - MAX_SHOWN)} more.</p>}
        </>
      )}
    </>
  );
}

function Preview({ changes }: { changes: Changes["changes"] }) {
  return (
    <div class="sheet">
      <table>
        <thead>
          <tr>
            <th>Entry</th>
            <th>Change</th>
            <th>Keys</th>
          </tr>
        </thead>
        <tbody>
          {changes.map(({ entry, change, keys }) => (
            <tr key={entry}>
              <td>{entry}</td>
              <td>
                <span class="tag">{label(change)}</span>
              </td>
              <td>
                {Object.entries(keys as Record<string, KeyChange | string>).map(([key, change]) => (
                  <div>
                    <span class="dim">{label(key)}</span> {describe(change)}
                  </div>
                ))}
              </td>
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

function describe(change: KeyChange | string): string {
  if (typeof change === "string") return change;
  if (change.hidden) return "is set";
  const [from, to, added, removed] = [change.from, change.to, change.added, change.removed].map((it) =>
    shown(it ?? ""),
  );
  const lists = [added && `adds ${added}`, removed && `removes ${removed}`].filter(Boolean).join("; ");
  return (lists || (from ? `${from} → ${to || "default"}` : (to ?? ""))).replace(/^(.{300}).+/s, "$1…");
}
