// What each user has chosen in this browser.

import { effect, signal } from "@preact/signals";

import { userId } from "./session";

/** A dispatcher can take the user out of a group, even of the selected one. */
export type Listening = { isMonitored?: boolean; isMuted?: boolean; volume?: number; isTakenOut?: boolean };
export type Action = "talk" | "replay" | "acknowledge" | "previous" | "next";
type Preferences = {
  version: 1;
  theme: "system" | "light" | "dark";
  layout: "automatic" | "desk" | "radio";
  /** As `KeyboardEvent.code`. */
  keys: Record<Action, string>;
  selected: string | null;
  groups: Record<string, Listening>;
  reportsLocation: boolean;
};

const DEFAULTS: Preferences = {
  version: 1,
  theme: "system",
  layout: "automatic",
  keys: { talk: "Space", replay: "KeyR", acknowledge: "KeyA", previous: "Comma", next: "Period" },
  selected: null,
  groups: {},
  reportsLocation: false,
};

export const preferences = signal(DEFAULTS);
const place = () => `talkburst:${userId.value ?? ""}`;

effect(() => {
  const name = place();
  try {
    const stored = JSON.parse(localStorage.getItem(name) ?? "{}") as Partial<Preferences>;
    preferences.value = { ...DEFAULTS, ...stored, keys: { ...DEFAULTS.keys, ...stored.keys } };
  } catch {
    preferences.value = DEFAULTS;
  }
});

export function prefer(change: Partial<Preferences>): void {
  preferences.value = { ...preferences.value, ...change };
  try {
    localStorage.setItem(place(), JSON.stringify(preferences.value));
  } catch {
    // Without storage, a choice lasts as long as the page.
  }
}

export function listen(group: string, change: Listening): void {
  const { groups } = preferences.value;
  prefer({ groups: { ...groups, [group]: { ...groups[group], ...change } } });
}
