import { effect } from "@preact/signals";
import { render } from "preact";

import { startAudio } from "./state/audio";
import { startDispatch } from "./state/dispatch";
import { startAlarm } from "./state/emergencies";
import { startKeyboard } from "./state/keyboard";
import { startLink } from "./state/link";
import { preferences } from "./state/preferences";
import { startSession } from "./state/session";
import { startTalk } from "./state/talk";
import { startWhereabouts } from "./state/whereabouts";
import { App } from "./views/App";

import "leaflet/dist/leaflet.css";
import "./styles/base.css";
import "./styles/frame.css";
import "./styles/talk.css";
import "./styles/phone.css";
import "./styles/pages.css";
import "./styles/map.css";

effect(() => {
  document.documentElement.dataset.theme = preferences.value.theme;
});
startAudio();
startTalk();
startLink();
startAlarm();
startKeyboard();
startDispatch();
startWhereabouts();
void startSession();
render(<App />, document.body);
