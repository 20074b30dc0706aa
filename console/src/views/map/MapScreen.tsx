// The map, with the talk key and a list of what is on it.

import { useLayoutEffect, useRef, useState } from "preact/hooks";

import { count } from "../../format";
import { give, may } from "../../state/dispatch";
import { isLive } from "../../state/link";
import { areas, kindOfArea, pins, view, type Area } from "../../state/map";
import { session } from "../../state/session";
import { Icon, IconButton } from "../Icon";
import { RadioOrders } from "../RadioOrders";
import { TalkButton } from "../TalkButton";
import { AreaOrders, mayUseAreas } from "./AreaOrders";
import { Chart } from "./chart";
import { begin, drawn, finish, radius, sketch, type Tool } from "./sketch";

const MAX_LISTED = 100;

export function MapScreen() {
  const element = useRef<HTMLDivElement>(null);
  const [chart, setChart] = useState<Chart>();
  const [picked, setPicked] = useState<string>();
  const [area, setArea] = useState<Area>();
  const [text, setText] = useState("");
  useLayoutEffect(() => {
    const own = element.current && new Chart(element.current, setPicked);
    setChart(own ?? undefined);
    return () => own?.remove();
  }, []);

  const matches = ({ name }: { name: string }) => name.toLowerCase().includes(text.trim().toLowerCase());
  const pin = pins.value.find(({ key }) => key === picked);
  const attribution = session.value?.tiles?.attribution;
  return (
    <main class="board is-map">
      <h1 class="unseen">Map</h1>
      <section class={`chart ${sketch.value?.isDone === false ? "is-drawing" : ""} ${isLive.value ? "" : "is-stale"}`}>
        <div ref={element} class="canvas" role="application" aria-label="Map. The arrow keys move it." />
        <Tools chart={chart} />
        {attribution && <small class="attribution">{attribution}</small>}
      </section>
      <section class="side" aria-label="On the map">
        <TalkButton />
        <input
          type="search"
          aria-label="Find on the map"
          placeholder="Find on the map"
          value={text}
          onInput={(event) => setText(event.currentTarget.value)}
        />
        <section class="members">
          <h2>Radios in view: {count(pins.value.length)}</h2>
          <ul tabIndex={0} aria-label="Radios in view">
            {view.value?.has_more && <li class="dim">There are more. Zoom in to see them.</li>}
            {!may("locate") && <li class="dim">Your role shows only talkers, alerts and yourself.</li>}
            {pins.value
              .filter(matches)
              .slice(0, MAX_LISTED)
              .map(({ key, user, name, at, state, detail }) => (
                <li key={key} class={`is-${state}`}>
                  <button type="button" class="place" onClick={() => chart?.showPoint(at)}>
                    <span class="line">{name}</span> <small class="line dim">{detail}</small>
                  </button>
                  {user && <IconButton icon="more" label={`Orders for ${name}`} onClick={() => setPicked(key)} />}
                </li>
              ))}
          </ul>
        </section>
        <section class="members zones">
          <h2>Areas and zones</h2>
          <ul tabIndex={0} aria-label="Areas and zones">
            {areas.value.length === 0 && <li class="dim">There are none.</li>}
            {areas.value
              .filter(matches)
              .slice(0, MAX_LISTED)
              .map((it) => (
                <AreaLine key={it.id} area={it} onShow={() => chart?.showArea(it)} onUse={() => setArea(it)} />
              ))}
          </ul>
        </section>
      </section>
      {pin?.user && (
        <RadioOrders user={pin.user} name={pin.name} detail={pin.detail} onClose={() => setPicked(undefined)} />
      )}
      {area && <AreaOrders title={area.name} area={area.id} onClose={() => setArea(undefined)} />}
      {drawn.value && <AreaOrders title={sketchTitle()} area={drawn.value} onClose={() => (sketch.value = null)} />}
    </main>
  );
}

function sketchTitle(): string {
  return sketch.value?.tool === "circle" ? `Within ${count(radius(sketch.value.points))} m` : "The drawn area";
}

function Tools({ chart }: { chart?: Chart }) {
  const { tool, points = [] } = sketch.value ?? {};
  const toggle = (wanted: Tool) => {
    if (tool === wanted) return (sketch.value = null);
    begin(wanted);
    chart?.map.getContainer().focus();
  };
  const step = tool === "polygon" ? "each corner" : points.length === 0 ? "the centre" : "the edge";
  return (
    <div class="tools">
      <div class="toolbar">
        <IconButton icon="plus" label="Zoom in" onClick={() => chart?.map.zoomIn()} />
        <IconButton icon="minus" label="Zoom out" onClick={() => chart?.map.zoomOut()} />
        <button type="button" onClick={() => chart?.showAll()}>
          Show all
        </button>
        {mayUseAreas() &&
          (["circle", "polygon"] as const).map((it) => (
            <button type="button" aria-pressed={tool === it} onClick={() => toggle(it)}>
              <Icon name={it} /> Draw a {it}
            </button>
          ))}
        {tool === "polygon" && (
          <button type="button" class="primary" disabled={points.length < 3} onClick={finish}>
            Finish
          </button>
        )}
      </div>
      <p class="hint" role="status">
        {!isLive.value
          ? "Not live: these are the last known places."
          : tool && !drawn.value && `Click ${step}, or press Enter for the cross.`}
      </p>
    </div>
  );
}

function AreaLine({ area, onShow, onUse }: { area: Area; onShow: () => void; onUse: () => void }) {
  const kind = kindOfArea(area);
  return (
    <li>
      <button type="button" class="place" onClick={onShow}>
        <span class="line">{area.name}</span>{" "}
        <small class="dim">{{ hazard: "Hazard zone", regroup: "Temporary group", area: "Area" }[kind]}</small>
      </button>
      {area.is_marked && may("mark-hazard") && (
        <IconButton
          icon="cross"
          label={`Clear ${area.name}`}
          onClick={() => give({ action: "clear-hazard", id: area.id })}
        />
      )}
      {kind !== "regroup" && mayUseAreas() && (
        <IconButton icon="more" label={`Orders for ${area.name}`} onClick={onUse} />
      )}
    </li>
  );
}
