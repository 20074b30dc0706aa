import { useState } from "preact/hooks";

import { json, query, type Page, type Schemas } from "../../api";
import { count, moment } from "../../format";
import { nameOf } from "../../state/desk";
import { Icon } from "../Icon";
import { Pending, useRemote } from "../remote";

const REFRESH_MS = 5000;

export function Captures() {
  const [cursors, setCursors] = useState<string[]>([]);
  const path = `captures${query({ after: cursors.at(-1) })}`;
  const remote = useRemote(path, () => json<Page<Schemas["capture"]>>(path), REFRESH_MS);
  const { items = [], next } = remote.data ?? {};
  return (
    <>
      <h1>Calls</h1>
      <Pending remote={remote} />
      {remote.data && items.length === 0 && <p class="empty">No call has been captured yet.</p>}
      {items.length > 0 && (
        <>
          <div class="sheet">
            <table>
              <thead>
                <tr>
                  <th>Started</th>
                  <th>Group</th>
                  <th>Ladder</th>
                  <th class="number optional">Size</th>
                  <th>Capture</th>
                </tr>
              </thead>
              <tbody>
                {items.map(({ id, started, group, bytes }) => (
                  <tr key={id}>
                    <td class="time">{moment(started)}</td>
                    <td>{group ? nameOf(group) : "Private call"}</td>
                    <td>
                      <a href={`#/admin/calls/${id}`} aria-label={`Show call ${id}`}>
                        Show <span class="optional">call {id}</span>
                      </a>
                    </td>
                    <td class="number optional">{count(Math.ceil(bytes / 1000))} kB</td>
                    <td>
                      <a
                        class="button square"
                        download
                        href={`/api/v1/captures/${id}`}
                        title="Download"
                        aria-label={`Download call ${id}`}
                      >
                        <Icon name="download" />
                      </a>
                    </td>
                  </tr>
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
          </div>
        </>
      )}
    </>
  );
}
