// A lane for each group, with a mark for each talkburst. The table below it has the same for a keyboard.

import { moment } from "../format";
import { nameOf } from "../state/desk";
import { talkerOf, type Talkburst } from "./History";

const SHORTEST_MS = 60_000;

type Props = { talkbursts: Talkburst[]; from: number; until: number; playing?: string; onPlay: (id: string) => void };

/** It spans the talkbursts that are listed, the newest first. */
export function Timeline({ talkbursts, playing, onPlay, ...searched }: Props) {
  const until = Math.min(searched.until, Math.max(...talkbursts.map(({ ended }) => Date.parse(ended))) + 2000);
  const first = Date.parse(talkbursts.at(-1)?.started ?? "") - 2000;
  const from = Math.max(searched.from, Math.min(first, until - SHORTEST_MS));
  const share = (milliseconds: number) => `${(100 * milliseconds) / (until - from)}%`;
  const laneOf = ({ group }: Talkburst) => (group ? nameOf(group) : "Private calls");
  const lanes = [...new Set(talkbursts.map(laneOf))].sort((a, b) => a.localeCompare(b, undefined, { numeric: true }));
  return (
    <div class="card timeline" role="img" tabIndex={0} aria-label={`Timeline of ${lanes.join(", ")}`}>
      {lanes.map((lane) => (
        <div class="lane" key={lane}>
          <span class="line">{lane}</span>
          <div>
            {talkbursts
              .filter((item) => laneOf(item) === lane)
              .map((item) => (
                <span
                  key={item.id}
                  class={`mark ${item.urgency === "normal" ? "" : "is-emergency"} ${item.id === playing ? "is-playing" : ""}`}
                  style={{
                    left: share(Date.parse(item.started) - from),
                    width: share(Date.parse(item.ended) - Date.parse(item.started)),
                  }}
                  title={`${talkerOf(item)}, ${moment(item.started)}`}
                  onClick={() => item.audio && !item.end_to_end && onPlay(item.id)}
                >
                  {item.urgency !== "normal" && "! "}
                  {talkerOf(item)}
                </span>
              ))}
          </div>
        </div>
      ))}
      <div class="lane axis dim">
        <span />
        <div>
          {[0, 0.5, 1].map((part) => (
            <span>{moment(from + part * (until - from))}</span>
          ))}
        </div>
      </div>
    </div>
  );
}
