// Who is signed in. The cookie itself is out of the page's reach.

import { computed, signal } from "@preact/signals";

import { asProblem, json, request, type Schemas } from "../api";

type Session = Schemas["console_session"];
type Credentials = { user: string; password: string } | { token: string } | { key: string };

const PATH = "/console/session";
const RETRY_MS = 2000;
const CHECK_MS = 60_000;

/** `null` until the server has answered. */
export const session = signal<Session | null>(null);
export const user = computed(() => session.value?.user ?? null);
export const userId = computed(() => user.value?.id);
export const token = computed(() => session.value?.token ?? null);
/** Why the sign-in page shows. */
export const signInNote = signal("");

export async function startSession(): Promise<void> {
  addEventListener("hashchange", () => void followLink());
  await followLink();
  while (!session.value && !(await checkSession())) {
    signInNote.value = "The server cannot be reached. Trying again.";
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    signInNote.value = "";
  }
  setInterval(() => void checkSession(), CHECK_MS);
}

/** Returns whether the server has answered. */
export async function checkSession(): Promise<boolean> {
  const before = session.peek();
  const current = await json<Session>(PATH).catch(() => null);
  // A sign-in or sign-out meanwhile is newer than this answer.
  if (!current || before !== session.peek()) return current !== null;
  if (before && before.build !== current.build) location.reload();
  if ((before?.user ?? before?.token) && !current.user && !current.token) {
    signInNote.value = "Your session has ended. Sign in again.";
  }
  if (JSON.stringify(current) !== JSON.stringify(before)) session.value = current;
  return true;
}

export async function signIn(credentials: Credentials): Promise<void> {
  const headers = { "Content-Type": "application/json" };
  session.value = await json<Session>(PATH, { method: "POST", headers, body: JSON.stringify(credentials) });
  signInNote.value = "";
}

/** The next user of this screen starts with a fresh page. */
export async function signOut(): Promise<void> {
  await request(PATH, { method: "DELETE" });
  location.replace("/");
}

export async function dropToken(): Promise<void> {
  await request(`${PATH}/token`, { method: "DELETE" });
  await checkSession();
}

/** The demo's link has its key after `#`, which reaches no log. */
async function followLink(): Promise<void> {
  const key = /^#key=(\w+)$/.exec(location.hash)?.[1];
  if (!key) return;
  history.replaceState(null, "", "/");
  await signIn({ key }).catch((error) => (signInNote.value = asProblem(error).message));
}
