// The server's HTTP API, with the types that are generated from its OpenAPI description.

import type { components } from "../generated/api";

export type Schemas = components["schemas"];
export type Tile = Schemas["console_tile"];
export type Distress = Schemas["console_distress"];
export type Person = Schemas["console_person"];
export type Call = Schemas["console_call"];
export type Page<Item> = { items: Item[]; next: string | null };

const PATIENCE_MS = 10_000;

/** The server's refusal. A status of 0 means that it did not answer. */
export class Problem extends Error {
  constructor(
    readonly status: number,
    detail: string,
    readonly faults: Partial<Schemas["fault"]>[] = [],
  ) {
    super(sentence(detail));
  }
}

export function sentence(text: string): string {
  return text.charAt(0).toUpperCase() + text.slice(1) + (/[.?]$/.test(text) ? "" : ".");
}

export function asProblem(error: unknown): Problem {
  return error instanceof Problem ? error : new Problem(0, "the server cannot be reached");
}

/** A path without a leading slash is below `/api/v1/`. A change can take long, so only a read has a time limit. */
export async function request(path: string, options: RequestInit = {}): Promise<Response> {
  const signal = options.method ? null : AbortSignal.timeout(PATIENCE_MS);
  const response = await fetch(path.startsWith("/") ? path : `/api/v1/${path}`, { signal, ...options });
  if (response.ok) return response;
  const problem = (await response.json().catch(() => ({}))) as Partial<Schemas["problem"]>;
  throw new Problem(response.status, problem.detail ?? `the server answered ${response.status}`, problem.errors);
}

export async function json<Answer>(path: string, options?: RequestInit): Promise<Answer> {
  return (await (await request(path, options)).json()) as Answer;
}

export function query(parameters: Record<string, string | number | boolean | null | undefined>): string {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}`;
}
