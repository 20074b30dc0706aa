// The selected group's members, and private calls to them or to anybody by ID.

import { useEffect, useState } from "preact/hooks";

import { members } from "../state/desk";
import { isLive, send } from "../state/link";
import { user } from "../state/session";
import { IconButton } from "./Icon";
import { mayOrderRadios, RadioOrders } from "./RadioOrders";

const REFRESH_MS = 2000;
/** As many as the server lists. */
const MAX_LISTED = 200;

export function Members({ group, isListed }: { group?: string; isListed: boolean }) {
  const [text, setText] = useState("");
  const wanted = text.trim();
  useEffect(() => {
    if (!group || !isListed) return;
    const ask = () => send({ order: "members", group, text: wanted });
    const timer = setInterval(ask, REFRESH_MS);
    ask();
    return () => clearInterval(timer);
  }, [group, isListed, wanted, isLive.value]);
  const listed = isListed && members.value && members.value.group === group ? members.value.members : [];
  const isId = /^[\w.+-]+$/.test(wanted) && !listed.some(({ who }) => who.id === wanted);
  return (
    <section class="members">
      <h2>{isListed ? "Members" : "Private call"}</h2>
      <input
        type="search"
        aria-label="A name or a user's ID"
        placeholder={isListed ? "A name or a user's ID" : "A user's ID"}
        value={text}
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <ul tabIndex={0} aria-label="Members">
        {listed.map(({ who, affiliated, receiving }) => (
          <Member
            key={who.id}
            id={who.id}
            name={who.name}
            state={receiving ? "In the call" : affiliated ? "Affiliated" : "Unaffiliated"}
          />
        ))}
        {listed.length === MAX_LISTED && <li class="dim">Type a name to find the others.</li>}
        {isId && listed.length === 0 && <Member id={wanted} name={wanted} state="By ID" />}
        {!isListed && !wanted && group && <li class="dim">Your role does not show a group's members.</li>}
      </ul>
    </section>
  );
}

function Member({ id, name, state }: { id: string | null; name: string; state: string }) {
  const rights = user.value?.rights ?? [];
  const [showsOrders, setShowsOrders] = useState(false);
  const disabled = !id || id === user.value?.id || !isLive.value;
  return (
    <li class={state === "Unaffiliated" ? "dim" : ""}>
      <span class="line" title={id ?? undefined}>
        {name}
      </span>
      <small class="dim">{state}</small>
      {rights.includes("private-call") && (
        <IconButton
          icon="call"
          label={`Call ${name}`}
          disabled={disabled}
          onClick={() => send({ order: "call", user: id ?? "", name, rings: false })}
        />
      )}
      {rights.includes("call-back") && (
        <IconButton
          icon="callBack"
          label={`Ask ${name} to call back`}
          disabled={disabled}
          onClick={() => send({ order: "call_back", user: id ?? "" })}
        />
      )}
      {mayOrderRadios() && (
        <IconButton icon="more" label={`Orders for ${name}`} disabled={disabled} onClick={() => setShowsOrders(true)} />
      )}
      {showsOrders && id && <RadioOrders user={id} name={name} detail={state} onClose={() => setShowsOrders(false)} />}
    </li>
  );
}
