// The keys that work anywhere on the page. A foot pedal is one of them.

import { acknowledgeFirst } from "./emergencies";
import { send } from "./link";
import { selectNeighbor } from "./listening";
import { preferences, type Action } from "./preferences";
import { user } from "./session";
import { press, release } from "./talk";

const ACTIONS: Record<Action, () => void> = {
  talk: () => press("key"),
  replay: () => send({ order: "replay" }),
  acknowledge: acknowledgeFirst,
  previous: () => selectNeighbor(-1),
  next: () => selectNeighbor(1),
};
/** These type nothing, so they also work in a field. */
const MUTE_KEYS = /^(F\d+|Pause|ScrollLock|Insert|ControlRight|Media\w+)$/;

export function startKeyboard(): void {
  addEventListener("keydown", (event) => {
    const action = actionOf(event);
    if (!action) return;
    event.preventDefault();
    if (!event.repeat) ACTIONS[action]();
  });
  addEventListener("keyup", (event) => {
    if (event.code !== preferences.value.keys.talk) return;
    // Space would also click the button that has the focus.
    if (actionOf(event)) event.preventDefault();
    release("key");
  });
}

export function keyName(code: string): string {
  return code.replace(/^(Key|Digit)/, "").replace(/([a-z])([A-Z\d])/g, "$1 $2");
}

function actionOf(event: KeyboardEvent): Action | undefined {
  const target = event.target instanceof Element ? event.target : document.body;
  const isTyping = target.closest("input:not([type=range]), textarea, select, dialog") !== null;
  const isChord = event.ctrlKey || event.altKey || event.metaKey;
  if (!user.value || ((isTyping || isChord) && !MUTE_KEYS.test(event.code))) return undefined;
  const { keys } = preferences.value;
  return (Object.keys(keys) as Action[]).find((action) => keys[action] === event.code);
}
