// Searching, hearing and downloading the recorded talkbursts.

import { useEffect, useState } from "preact/hooks";

import { json, query, request, type Page, type Schemas } from "../api";
import { count, label, moment } from "../format";
import { serverTime } from "../state/clock";
import { groups, nameOf } from "../state/desk";
import { keyName } from "../state/keyboard";
import { preferences } from "../state/preferences";
import { token, user } from "../state/session";
import { Icon, IconButton } from "./Icon";
import { Pending, ProblemBox, useAction, useRemote } from "./remote";
import { Timeline } from "./Timeline";

export type Talkburst = Schemas["talkburst"];

const SPANS: [number, string][] = [
  [5, "5 minutes"],
  [60, "1 hour"],
  [720, "12 hours"],
  [10_080, "7 days"],
  [525_600, "1 year"],
];
const PAGE = 200;
const REFRESH_MS = 3000;

export function History() {
  const isPermitted = user.value?.has_history || searchesAll();
  return (
    <main class="page">
      <h1>History</h1>
      {isPermitted ? (
        <Search />
      ) : (
        <p class="empty">
          Searching the records needs the right <code>history</code>, or a token with <code>read-records</code>.
          {user.value && ` ${keyName(preferences.value.keys.replay)} replays the last talkburst that you heard.`}
        </p>
      )}
    </main>
  );
}

function Search() {
  const [filter, setFilter] = useState({ group: "", talker: "", minutes: "60", until: "" });
  const [cursors, setCursors] = useState<string[]>([]);
  const player = usePlayer();
  const load = async () => {
    const until = filter.until ? new Date(filter.until).getTime() : serverTime();
    const from = until - Number(filter.minutes) * 60_000;
    const times = { from: new Date(from).toISOString(), until: filter.until && new Date(until).toISOString() };
    const wanted = { group: filter.group.trim(), talker: filter.talker.trim(), after: cursors.at(-1) };
    const page = await json<Page<Talkburst>>(
      `talkbursts${query({ ...times, ...wanted, newest_first: true, limit: PAGE })}`,
    );
    return { ...page, from, until };
  };
  const remote = useRemote(JSON.stringify([filter, cursors]), load, REFRESH_MS);
  const field = (name: keyof typeof filter) => ({
    value: filter[name],
    onInput: ({ currentTarget }: { currentTarget: { value: string } }) => {
      setFilter({ ...filter, [name]: currentTarget.value });
      setCursors([]);
    },
  });
  const { items = [], next, from = 0, until = 0 } = remote.data ?? {};
  return (
    <>
      <div class="toolbar">
        <label>
          Group
          {searchesAll() ? (
            <input type="search" placeholder="Any ID" list="own-groups" {...field("group")} />
          ) : (
            <select {...field("group")}>
              <option value="">All</option>
              <GroupOptions />
            </select>
          )}
        </label>
        <datalist id="own-groups">
          <GroupOptions />
        </datalist>
        <label>
          Talker <input type="search" placeholder="An alias or an ID" {...field("talker")} />
        </label>
        <label>
          Span
          <select {...field("minutes")}>
            {SPANS.map(([minutes, name]) => (
              <option value={minutes}>{name}</option>
            ))}
          </select>
        </label>
        <label>
          Ending at (empty for now) <input type="datetime-local" {...field("until")} />
        </label>
      </div>
      {!searchesAll() && (
        <p class="dim">
          Patches and other temporary groups are left out. Searching them needs a token with <code>read-records</code>.
        </p>
      )}
      <Pending remote={remote} />
      <ProblemBox problem={player.problem} />
      {remote.data && items.length === 0 && <p class="empty">No talkburst matches this search.</p>}
      {items.length > 0 && (
        <>
          <Timeline talkbursts={items} from={from} until={until} playing={player.playing} onPlay={player.toggle} />
          <div class="sheet">
            <table>
              <thead>
                <tr>
                  <th>Time</th>
                  <th class="optional">Group</th>
                  <th>Talker</th>
                  <th class="number optional">Length</th>
                  <th class="optional">Notes</th>
                  <th>Audio</th>
                </tr>
              </thead>
              <tbody>
                {items.map((item) => (
                  <Row key={item.id} item={item} isPlaying={player.playing === item.id} onPlay={player.toggle} />
                ))}
              </tbody>
            </table>
          </div>
          <div class="toolbar">
            <button type="button" disabled={cursors.length === 0} onClick={() => setCursors(cursors.slice(0, -1))}>
              Newer
            </button>
            <button type="button" disabled={!next} onClick={() => setCursors([...cursors, next ?? ""])}>
              Older
            </button>
            <span class="dim">{count(items.length)} on this page</span>
          </div>
        </>
      )}
    </>
  );
}

function searchesAll(): boolean {
  return token.value?.rights.includes("read-records") ?? false;
}

function GroupOptions() {
  const searched = groups.value.filter((tile) => searchesAll() || (!tile.temporary && tile.rights.includes("history")));
  return (
    <>
      {searched.map(({ id, name }) => (
        <option key={id} value={id}>
          {name}
        </option>
      ))}
    </>
  );
}

export function talkerOf({ alias, talker }: Talkburst): string {
  return alias ?? (talker || "Unidentified");
}

function Row({ item, isPlaying, onPlay }: { item: Talkburst; isPlaying: boolean; onPlay: (id: string) => void }) {
  const { id, started, ended, group, peer, urgency, overridden, unheard, audio, end_to_end } = item;
  const what = `${talkerOf(item)} at ${moment(started)}`;
  return (
    <tr>
      <td class="time">{moment(started)}</td>
      <td class="optional">{group ? nameOf(group) : `Private${peer ? `, to ${peer}` : ""}`}</td>
      <td>
        {talkerOf(item)} {item.alias && <span class="dim optional">{item.talker}</span>}
      </td>
      <td class="number optional">{((Date.parse(ended) - Date.parse(started)) / 1000).toFixed(1)} s</td>
      <td class="optional">
        {urgency !== "normal" && <span class="tag is-emergency">{label(urgency)}</span>}
        {overridden && <span class="tag">Overridden</span>}
        {unheard && <span class="tag">Unheard</span>}
      </td>
      <td>
        {audio && end_to_end ? (
          <span class="dim">Encrypted end to end</span>
        ) : audio ? (
          <div class="row">
            <IconButton
              icon={isPlaying ? "stop" : "play"}
              label={`Play ${what}`}
              isOn={isPlaying}
              onClick={() => onPlay(id)}
            />
            <a
              class="button square"
              download
              href={`/api/v1/talkbursts/${id}/audio`}
              title="Download"
              aria-label={`Download ${what}`}
            >
              <Icon name="download" />
            </a>
          </div>
        ) : (
          <span class="dim">Not recorded</span>
        )}
      </td>
    </tr>
  );
}

function usePlayer() {
  const [playing, setPlaying] = useState<string>();
  const { problem, run } = useAction();
  useEffect(() => {
    if (!playing) return;
    const [audio, abort] = [new Audio(), new AbortController()];
    audio.onended = () => setPlaying(undefined);
    run(async () => {
      try {
        const response = await request(`talkbursts/${playing}/audio`, { signal: abort.signal });
        audio.src = URL.createObjectURL(await response.blob());
        await audio.play();
      } catch (error) {
        if (abort.signal.aborted) return;
        setPlaying(undefined);
        throw error;
      }
    });
    return () => {
      abort.abort();
      audio.pause();
      URL.revokeObjectURL(audio.src);
    };
  }, [playing]);
  return { playing, problem, toggle: (id: string) => setPlaying(id === playing ? undefined : id) };
}
