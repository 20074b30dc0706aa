import { signal } from "@preact/signals";

import { notice } from "../state/desk";
import { isRadio } from "../state/listening";
import { session, token, user } from "../state/session";
import { Administration } from "./admin/Administration";
import { Banners } from "./Banners";
import { Board } from "./Board";
import { Header } from "./Header";
import { History } from "./History";
import { Icon } from "./Icon";
import { MapScreen } from "./map/MapScreen";
import { Phone } from "./Phone";
import { SignIn } from "./SignIn";

const hash = signal(location.hash);
addEventListener("hashchange", () => (hash.value = location.hash));

export function App() {
  if (!session.value || (!user.value && !token.value)) return <SignIn />;
  const [, named, ...rest] = hash.value.split("/");
  const screen =
    named === "history" || named === "admin" || (named === "map" && user.value) ? named : user.value ? "talk" : "admin";
  return (
    <div class={`frame ${isRadio.value ? "is-radio" : ""}`}>
      <Header screen={screen} />
      {user.value && <Banners />}
      <Notice />
      {screen === "talk" && (isRadio.value ? <Phone /> : <Board />)}
      {screen === "map" && <MapScreen />}
      {screen === "history" && <History />}
      {screen === "admin" && <Administration path={rest} />}
    </div>
  );
}

function Notice() {
  const entry = notice.value;
  return (
    <div class="notice-place" role="status">
      {entry && (
        <p class={`notice ${entry.isGrave ? "is-grave" : ""}`}>
          <Icon name={entry.isGrave ? "cross" : "check"} />
          <span>
            {entry.about && <b>{entry.about}: </b>}
            {entry.text}
          </span>
        </p>
      )}
    </div>
  );
}
