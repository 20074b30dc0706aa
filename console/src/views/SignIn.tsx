import type { ComponentChildren } from "preact";
import { useState } from "preact/hooks";

import { session, signIn, signInNote } from "../state/session";
import { ProblemBox, useAction } from "./remote";

export function SignIn() {
  const [byToken, setByToken] = useState(false);
  return (
    <main class="sign-in">
      <div class="card">
        <h1 class="brand">
          <img src="/console/icon.svg" alt="" /> Talkburst
        </h1>
        <p class="dim">{session.value?.domain ?? "Connecting…"}</p>
        {signInNote.value && (
          <p class="problem" role="alert">
            {signInNote.value}
          </p>
        )}
        {session.value && (byToken ? <TokenForm /> : <UserForm />)}
        {session.value?.providers.map(({ name, url }) => (
          <a class="button" href={url}>
            Sign in with {name}
          </a>
        ))}
        {session.value && (
          <button type="button" class="link" onClick={() => setByToken(!byToken)}>
            {byToken ? "Sign in as a user" : "Sign in with an administrator's token"}
          </button>
        )}
      </div>
    </main>
  );
}

function UserForm() {
  return (
    <Form action="Sign in" send={(field) => signIn({ user: field("user").trim(), password: field("password") })}>
      <label>
        User
        <input name="user" required autoFocus autocomplete="username" autocapitalize="none" spellcheck={false} />
      </label>
      <label>
        Password
        <input name="password" type="password" required autocomplete="current-password" />
      </label>
    </Form>
  );
}

export function TokenForm() {
  return (
    <Form action="Unlock administration" send={(field) => signIn({ token: field("token") })}>
      <label>
        Token
        <input name="token" type="password" required autocomplete="off" />
      </label>
    </Form>
  );
}

type Props = { action: string; send: (field: (name: string) => string) => Promise<void>; children: ComponentChildren };

function Form({ action, send, children }: Props) {
  const { isBusy, problem, run } = useAction();
  return (
    <form
      class="stack"
      onSubmit={(event) => {
        event.preventDefault();
        const fields = new FormData(event.currentTarget);
        run(() => send((name) => fields.get(name) as string));
      }}
    >
      {children}
      <ProblemBox problem={problem} />
      <button class="primary" disabled={isBusy}>
        {action}
      </button>
    </form>
  );
}
