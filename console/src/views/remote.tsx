// Loading from the API, and showing what went wrong.

import { useEffect, useState } from "preact/hooks";

import { asProblem, type Problem } from "../api";
import { checkSession } from "../state/session";
import { Icon } from "./Icon";

const RETRY_MS = 3000;
const SHOWN_FAULTS = 50;

export type Remote<Data> = { data?: Data; problem?: Problem; reload: () => void };

/** Loads again when `key` changes, and `every` so many milliseconds. After a failure it keeps no old data. */
export function useRemote<Data>(key: string, load: () => Promise<Data>, every?: number): Remote<Data> {
  const [state, setState] = useState<{ key: string; data?: Data; problem?: Problem }>();
  const [round, setRound] = useState(0);
  useEffect(() => {
    let [isWanted, timer] = [true, 0];
    const run = async () => {
      const outcome = await load().then(
        (data) => ({ data, problem: undefined }),
        (error) => ({ problem: asProblem(error) }),
      );
      if (!isWanted) return;
      setState({ key, ...outcome });
      const status = outcome.problem?.status;
      if (status === 401) void checkSession();
      const wait = every ?? (status === 0 || (status ?? 0) >= 500 ? RETRY_MS : undefined);
      if (wait) timer = setTimeout(() => void run(), wait);
    };
    void run();
    return () => {
      isWanted = false;
      clearTimeout(timer);
    };
  }, [key, round, every]);
  return { ...(state?.key === key ? state : {}), reload: () => setRound((round) => round + 1) };
}

/** For a button or a form whose work can fail. */
export function useAction(): { isBusy: boolean; problem?: Problem; run: (work: () => Promise<unknown>) => void } {
  const [state, setState] = useState<{ isBusy: boolean; problem?: Problem }>({ isBusy: false });
  const run = (work: () => Promise<unknown>) => {
    setState({ isBusy: true });
    work().then(
      () => setState({ isBusy: false }),
      (error) => setState({ isBusy: false, problem: asProblem(error) }),
    );
  };
  return { ...state, run };
}

export function ProblemBox({ problem }: { problem?: Problem }) {
  if (!problem) return null;
  const { faults, message } = problem;
  return (
    <div class="problem" role="alert">
      <Icon name="warning" />
      <div>
        {faults.length > 0 ? "Nothing was changed." : message}
        <ul>
          {faults.slice(0, SHOWN_FAULTS).map(({ place, entry, cause, help }) => (
            <li>
              <b>{place ?? entry}</b> {cause} <span class="dim">({help})</span>
            </li>
          ))}
          {faults.length > SHOWN_FAULTS && <li>and {faults.length - SHOWN_FAULTS} more</li>}
        </ul>
      </div>
    </div>
  );
}

export function Pending({ remote: { data, problem } }: { remote: Remote<unknown> }) {
  if (problem) return <ProblemBox problem={problem} />;
  return data === undefined ? <p class="empty">Loading…</p> : null;
}
