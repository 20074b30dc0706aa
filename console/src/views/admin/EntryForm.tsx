// One entry's form. It has a field for each key that the OpenAPI description lists.

import { useState } from "preact/hooks";

import { json, Problem, request } from "../../api";
import { label } from "../../format";
import { token } from "../../state/session";
import { Dialog } from "../Dialog";
import { Pending, ProblemBox, useAction, useRemote } from "../remote";
import { loadEntries } from "./Entries";
import { shown, type Entry, type Kind } from "./kinds";

type Property = { type?: string | string[]; items?: { enum?: string[] } };
type Description = { components: { schemas: Record<string, { properties: Record<string, Property> }> } };
type Props = { kind: Kind; id: string; onChange: () => void; onClose: () => void };

/** The keys that take several lines, each with its hint. */
const LONG: Record<string, string> = {
  members: "IDs, with commas between them",
  geojson: "The text of a GeoJSON file",
};

/** What leaving these out means. */
const BLANK: Record<string, string> = { mode: "Default", hazard_alerts: "Default", state: "Unchanged" };

async function load({ name, path }: Kind, id: string) {
  const ids = async (path: string) => (await loadEntries(path)).entries.map(({ id }) => id);
  const [description, response, organizations, roles] = await Promise.all([
    json<Description>("openapi.json"),
    id ? request(`${path}/${encodeURIComponent(id)}`) : null,
    ids("organizations"),
    ids("roles"),
  ]);
  const choices: Record<string, string[]> = {
    organization: organizations,
    parent: organizations,
    role: roles,
    mode: ["prearranged", "chat"],
    state: ["enabled", "suspended", "disabled", "wiped"],
    hazard_alerts: ["radio", "dispatcher", "both"],
  };
  const entry = ((await response?.json()) ?? { id }) as Entry;
  return {
    properties: description.components.schemas[name]?.properties ?? {},
    entry,
    tag: response?.headers.get("ETag"),
    choices,
  };
}

export function EntryForm({ kind, id, onChange, onClose }: Props) {
  const remote = useRemote(id, () => load(kind, id));
  const [edits, setEdits] = useState<Record<string, string>>({});
  const [isRemoving, setRemoving] = useState(false);
  const { isBusy, problem, run } = useAction();
  const { properties = {}, entry, tag, choices = {} } = remote.data ?? {};
  const mayWrite = token.value?.rights.includes("write-fleet");

  const change = (method: "PUT" | "DELETE") =>
    run(async () => {
      const changed = Object.entries(edits).map(([key, text]) => [key, parse(key, properties[key] ?? {}, text)]);
      const body = { ...entry, ...Object.fromEntries(changed) } as Entry;
      // Neither overwrites what somebody else has saved meanwhile.
      const headers: HeadersInit = tag ? { "If-Match": tag } : { "If-None-Match": "*" };
      await request(`${kind.path}/${encodeURIComponent(body.id)}`, {
        method,
        headers,
        body: method === "PUT" ? JSON.stringify(body) : null,
      });
      onChange();
      onClose();
    });
  const field = (key: string) => (
    <Field
      key={key}
      name={key}
      property={properties[key] ?? {}}
      choices={choices[key]}
      isNew={!id}
      text={edits[key] ?? shown(entry?.[key])}
      onEdit={(text) => setEdits({ ...edits, [key]: text })}
    />
  );
  const others = Object.keys(properties).filter((key) => key !== "id" && !kind.main.includes(key));
  return (
    <Dialog title={id ? `${label(kind.name)} ${id}` : `New ${kind.name}`} onClose={onClose}>
      <Pending remote={remote} />
      {entry && (
        <form
          class="stack"
          onSubmit={(event) => {
            event.preventDefault();
            change("PUT");
          }}
        >
          <fieldset class="fields" disabled={!mayWrite}>
            {[...(id ? [] : ["id"]), ...kind.main].map(field)}
          </fieldset>
          <details>
            <summary>More settings</summary>
            <fieldset class="fields" disabled={!mayWrite}>
              {others.map(field)}
            </fieldset>
          </details>
          {edits.state === "wiped" && (
            <p class="problem" role="alert">
              Wiping erases the keys on the radio, and cannot be undone.
            </p>
          )}
          <ProblemBox problem={problem} />
          {mayWrite && (
            <div class="dialog-foot">
              {id && (
                <button
                  type="button"
                  class={isRemoving ? "danger" : ""}
                  disabled={isBusy}
                  onClick={() => (isRemoving ? change("DELETE") : setRemoving(true))}
                >
                  {isRemoving ? `Yes, remove ${id}` : "Remove"}
                </button>
              )}
              <span class="gap" />
              <button class="primary" disabled={isBusy}>
                {isBusy ? "Saving…" : edits.state === "wiped" ? `Wipe ${id}` : "Save"}
              </button>
            </div>
          )}
        </form>
      )}
    </Dialog>
  );
}

/** An empty field leaves its key out, so that the default holds. The server says what is wrong with the rest. */
function parse(key: string, { type }: Property, typed: string): unknown {
  const text = key === "password" ? typed : typed.trim();
  if (!text) return undefined;
  if (type === "boolean") return text === "true";
  if (type === "integer") return /^-?\d+$/.test(text) ? Number(text) : text;
  if (key === "ends_calls" && text === "all") return text;
  if (type?.includes("array")) return text.split(key === "jurisdiction" ? /\s*[,\n]\s*/ : /[,\s]+/).filter(Boolean);
  if (type !== "object") return text;
  try {
    return JSON.parse(text);
  } catch {
    throw new Problem(400, `${label(key)} must be JSON, such as {"alice": "commander"}`);
  }
}

type FieldProps = {
  name: string;
  property: Property;
  choices?: string[];
  isNew: boolean;
  text: string;
  onEdit: (text: string) => void;
};

function Field({ name, property: { type, items }, choices, isNew, text, onEdit }: FieldProps) {
  const common = {
    value: text,
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) => onEdit(currentTarget.value),
  };
  if (items?.enum) {
    const chosen = text.split(", ").filter(Boolean);
    const toggle = (item: string) =>
      onEdit(shown(chosen.includes(item) ? chosen.filter((other) => other !== item) : [...chosen, item]));
    return (
      <fieldset class="checks">
        <legend>{label(name)}</legend>
        {items.enum.map((item) => (
          <label>
            <input type="checkbox" checked={chosen.includes(item)} onChange={() => toggle(item)} /> {item}
          </label>
        ))}
      </fieldset>
    );
  }
  const options =
    type === "boolean"
      ? [
          ["true", "Yes"],
          ["false", "No"],
        ]
      : choices?.map((choice) => [choice, choice]);
  return (
    <label class={name in LONG ? "wide" : ""}>
      {label(name)}
      {options ? (
        <select {...common}>
          <option value="">{BLANK[name] ?? (choices ? "None" : "Default")}</option>
          {options.map(([value, name]) => (
            <option value={value}>{name}</option>
          ))}
        </select>
      ) : name in LONG ? (
        <textarea rows={4} placeholder={LONG[name]} spellcheck={false} {...common} />
      ) : name === "password" ? (
        <input type="password" autocomplete="new-password" placeholder={isNew ? "" : "Unchanged"} {...common} />
      ) : (
        <input required={name === "id"} autocomplete="off" spellcheck={false} {...common} />
      )}
    </label>
  );
}
