// A dispatcher's orders, and what other dispatchers do to this desk.

import { effect, signal } from "@preact/signals";

import type { Schemas } from "../api";
import { tell, tiles } from "./desk";
import { onNews, send } from "./link";
import { select } from "./listening";
import { listen } from "./preferences";
import { user } from "./session";

export type Order = Partial<Omit<Schemas["order"], "by">> & { action: string };

const DONE: Record<string, string> = {
  hazard: "the hazard zone is marked",
  "clear-hazard": "the hazard zone is cleared",
  locate: "the radio has been asked where it is",
  track: "the radio has its new triggers",
  affiliate: "the user is affiliated",
  deaffiliate: "the user has left the group",
  listen: "you hear their calls from now on, unnoticed",
  "stop-listening": "you no longer listen",
};

/** A new temporary group is selected as soon as its tile has come. */
const made = signal<string | null>(null);

export function may(right: string): boolean {
  return user.value?.rights.includes(right) ?? false;
}

export function give(what: Order): void {
  send({ order: "dispatch", what });
}

export function startDispatch(): void {
  onNews(({ made: outcome, steered }) => {
    const words = DONE[outcome?.action ?? ""];
    if (words) tell("", words, false);
    if (outcome?.action === "regroup") made.value = outcome.id;
    if (steered?.change === "select") select(steered.group);
    else if (steered) {
      const isIn = steered.change === "affiliate";
      listen(steered.group, { isMonitored: isIn, isTakenOut: !isIn });
    }
  });
  effect(() => {
    const id = made.value;
    if (id === null || !tiles.value.has(id)) return;
    made.value = null;
    select(id);
  });
}
