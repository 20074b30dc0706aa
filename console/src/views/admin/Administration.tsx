import { dropToken, token, user } from "../../state/session";
import { ProblemBox, useAction } from "../remote";
import { TokenForm } from "../SignIn";
import { Captures } from "./Captures";
import { Entries } from "./Entries";
import { Health } from "./Health";
import { Import } from "./Import";
import { KINDS } from "./kinds";
import { Ladder } from "./Ladder";

/** Each with the right that it needs. */
const SECTIONS = [
  { id: "health", name: "Health", right: "read-live" },
  ...KINDS.map(({ path, title }) => ({ id: path, name: title, right: "read-fleet" })),
  { id: "import", name: "Import", right: "write-fleet" },
  { id: "calls", name: "Calls", right: "trace" },
];

export function Administration({ path: [named, call] }: { path: string[] }) {
  const { problem, run } = useAction();
  const rights = token.value?.rights;
  if (!rights) return <Locked />;
  const offered = SECTIONS.filter(({ right }) => rights.includes(right));
  const section = (offered.find(({ id }) => id === named) ?? offered[0])?.id;
  const kind = KINDS.find(({ path }) => path === section);
  return (
    <div class="administration">
      <nav aria-label="Administration">
        {offered.map(({ id, name }) => (
          <a href={`#/admin/${id}`} aria-current={id === section ? "page" : undefined}>
            {name}
          </a>
        ))}
        {user.value && (
          <button type="button" onClick={() => run(dropToken)}>
            Lock
          </button>
        )}
      </nav>
      <main class="page">
        <ProblemBox problem={problem} />
        {section === "health" && <Health />}
        {kind && <Entries key={kind.path} kind={kind} />}
        {section === "import" && <Import />}
        {section === "calls" && (call ? <Ladder call={call} /> : <Captures />)}
        {!section && <p class="empty">This token has none of the rights that administration uses.</p>}
      </main>
    </div>
  );
}

function Locked() {
  return (
    <main class="sign-in">
      <div class="card">
        <h1>Administration</h1>
        <p class="dim">It needs a token of the API. Your radio goes on meanwhile.</p>
        <TokenForm />
      </div>
    </main>
  );
}
