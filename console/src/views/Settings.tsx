import { useState } from "preact/hooks";

import { label } from "../format";
import { radio } from "../state/desk";
import { may } from "../state/dispatch";
import { keyName } from "../state/keyboard";
import { send } from "../state/link";
import { prefer, preferences, type Action } from "../state/preferences";
import { signOut, user } from "../state/session";
import { Dialog } from "./Dialog";
import { ProblemBox, useAction } from "./remote";

const ACTIONS: [Action, string][] = [
  ["talk", "Talk, while held"],
  ["replay", "Replay the last talkburst"],
  ["acknowledge", "Acknowledge an emergency"],
  ["previous", "Select the previous group"],
  ["next", "Select the next group"],
];
/** The page cannot be used without these. */
const RESERVED = ["Tab", "Escape", "Enter", "ShiftLeft", ""];

export function Settings({ onClose }: { onClose: () => void }) {
  const { theme, layout, reportsLocation } = preferences.value;
  const { problem, run } = useAction();
  return (
    <Dialog title="Settings" onClose={onClose}>
      <Choice name="Theme" options={["system", "light", "dark"]} value={theme} choose={(theme) => prefer({ theme })} />
      {user.value && (
        <>
          <Choice
            name="Layout"
            options={["automatic", "desk", "radio"]}
            value={layout}
            choose={(layout) => prefer({ layout })}
          />
          <Choice
            name="Report this device's location"
            options={["no", "yes"]}
            value={reportsLocation ? "yes" : "no"}
            choose={(choice) => prefer({ reportsLocation: choice === "yes" })}
          />
          {(may("restrict-location") || radio.value.privacy !== "share") && (
            <Choice
              name="Location, on all your radios"
              options={["share", "hide", "off"]}
              value={radio.value.privacy}
              choose={(value) => send({ order: "privacy", value })}
            />
          )}
          <h3>Keys</h3>
          <p class="dim">To change one, choose it and then press the new key or the foot pedal.</p>
          {ACTIONS.map(([action, name]) => (
            <Binding action={action} name={name} />
          ))}
        </>
      )}
      <ProblemBox problem={problem} />
      <div class="dialog-foot">
        <button type="button" onClick={() => run(signOut)}>
          Sign out
        </button>
      </div>
    </Dialog>
  );
}

type ChoiceProps<Option> = { name: string; options: Option[]; value: Option; choose: (option: Option) => void };

function Choice<Option extends string>({ name, options, value, choose }: ChoiceProps<Option>) {
  return (
    <label class="setting">
      {name}
      <select value={value} onChange={(event) => choose(event.currentTarget.value as Option)}>
        {options.map((option) => (
          <option value={option}>{label(option)}</option>
        ))}
      </select>
    </label>
  );
}

function Binding({ action, name }: { action: Action; name: string }) {
  const [isListening, setListening] = useState(false);
  const { keys } = preferences.value;
  const bind = (event: KeyboardEvent) => {
    if (!isListening || RESERVED.includes(event.code)) return;
    event.preventDefault();
    event.stopPropagation();
    // An action that had the key gets this one's old key.
    const other = ACTIONS.find(([other]) => keys[other] === event.code)?.[0] ?? action;
    prefer({ keys: { ...keys, [other]: keys[action], [action]: event.code } });
    setListening(false);
  };
  const shown = isListening ? "Press a key…" : keyName(keys[action]);
  return (
    <div class="setting">
      {name}
      <button
        type="button"
        aria-label={`${name}: ${shown}`}
        onClick={() => setListening(true)}
        onKeyDown={bind}
        onBlur={() => setListening(false)}
      >
        {shown}
      </button>
    </div>
  );
}
