// The kinds of entry that the console edits. Their other keys come from the OpenAPI description.

import type { Schemas } from "../../api";

type Name = "organization" | "role" | "user" | "group" | "radio" | "area";
export type Entry = { id: string } & Record<string, unknown>;
export type Kind = { name: Name; path: string; title: string; columns: string[]; main: string[] };

function kind<N extends Name>(name: N, title: string, columns: (keyof Schemas[N])[], more: (keyof Schemas[N])[]): Kind {
  return { name, path: `${name}s`, title, columns: columns.map(String), main: [...columns, ...more].map(String) };
}

export const KINDS = [
  kind("user", "Users", ["alias", "organization", "role", "state"], ["password", "auto_affiliate", "record"]),
  kind(
    "group",
    "Groups",
    ["alias", "organization", "mode", "members"],
    ["receive_only", "talk_limit", "hang_time", "record", "end_to_end", "trusted_endpoint", "off_network"],
  ),
  kind("radio", "Radios", ["instance", "organization", "state"], []),
  kind("area", "Areas", ["name", "organization", "dispatchers", "hazard_for"], ["circle", "geojson", "default"]),
  kind("role", "Roles", ["organization", "floor_priority", "allow"], []),
  kind("organization", "Organizations", ["name", "parent"], []),
];

/** A value as one line of text. */
export function shown(value: unknown): string {
  if (Array.isArray(value)) return value.map(shown).join(", ");
  return typeof value === "string" ? value : (JSON.stringify(value) ?? "");
}
