// The state of the service, and the four waits of TS 22.179 §6.16 as they happen.

import { json, request, type Schemas } from "../../api";
import { count, elapsed } from "../../format";
import { Icon } from "../Icon";
import { Pending, useRemote } from "../remote";
import { Chart, CHART_MS, type Point } from "./Chart";
import { histogram, quantile, since, total, type Histogram } from "./metrics";

const REFRESH_MS = 2000;
const KPIS = [
  { name: "kpi1_grant", title: "KPI 1: press to grant", limit: 300 },
  { name: "kpi2_setup", title: "KPI 2: call set-up", limit: 1000 },
  { name: "kpi3_forward", title: "KPI 3: talker to listener", limit: 300 },
  { name: "kpi4_late_entry", title: "KPI 4: late entry", limit: 400 },
];

/** It outlasts a visit to another screen. */
let series = new Map<string, { time: number; all: Histogram; points: Point[] }>();

async function load() {
  const [status, response] = await Promise.all([json<Schemas["status"]>("status"), request("/metrics")]);
  const [page, time] = [await response.text(), Date.now()];
  const follow = (name: string) => {
    const [all, before] = [histogram(page, name), series.get(name)];
    const fresh = before && time - before.time < 3 * REFRESH_MS ? since(before.all, all) : [];
    const [median, high] = [quantile(fresh, 0.5), quantile(fresh, 0.95)];
    const kept = before?.points.filter((point) => time - point.time < CHART_MS) ?? [];
    return { time, all, points: median && high ? [...kept, { time, median, high }] : kept };
  };
  series = new Map(KPIS.map(({ name }) => [name, follow(name)]));
  return { status, series, time };
}

export function Health() {
  const remote = useRemote("health", load, REFRESH_MS);
  const { status, series, time = 0 } = remote.data ?? {};
  return (
    <>
      <h1>Health</h1>
      <Pending remote={remote} />
      {status && (
        <>
          <p class="facts">
            <State isGood={status.ready} good="Taking calls" bad="Stopping" />
            <State isGood={status.storage_up} good={`Storage works (${status.storage})`} bad="Storage has failed" />
            <span class="dim">Up for {elapsed(status.uptime_seconds * 1000)}</span>
            <span class="dim">Version {status.version}</span>
          </p>
          {status.cluster && (
            <p class="facts">
              <State isGood={status.cluster.nats_up} good="NATS works" bad="NATS does not answer" />
              {status.cluster.nodes.map(({ node, state, groups }) => (
                <State
                  key={node}
                  isGood={state === "up"}
                  good={`Node ${node} owns ${count(groups)} groups`}
                  bad={`Node ${node} is ${state}`}
                />
              ))}
              <span class="dim">The charts are of node {status.cluster.node}</span>
            </p>
          )}
          {status.peers?.map(({ kind, name, address, up, problem }) => (
            <p class="facts" key={name + address}>
              <State isGood={up} good={`${name} answers`} bad={`${name} is down`} />
              <span class="dim">
                {kind.toUpperCase()} at {address}
              </span>
              {problem && <span>{problem}</span>}
            </p>
          ))}
          {status.conflicts?.map((conflict) => (
            <p class="problem">Conflict with the fleet file: {conflict}</p>
          ))}
          <dl class="figures">
            {Object.entries({
              Users: status.users,
              "Radios signed in": status.radios,
              Calls: status.calls,
              Talking: status.talkers,
              Alerts: status.alerts,
              Emergencies: status.emergencies,
            }).map(
              ([name, figure]) =>
                figure !== null && (
                  <div class="card">
                    <dt class="dim">{name}</dt>
                    <dd>{count(figure)}</dd>
                  </div>
                ),
            )}
          </dl>
          <div class="charts">
            {KPIS.map(({ name, title, limit }) => {
              const { all = [], points = [] } = series?.get(name) ?? {};
              const high = quantile(all, 0.95);
              const summary = high
                ? `${count(total(all))} since the start. ${high === Infinity ? "Over 5% took more than 3 s" : `95% took up to ${count(high)} ms`}.`
                : "None yet";
              return (
                <section class="card" key={name}>
                  <h2>{title}</h2>
                  <p class="dim">{summary}</p>
                  <Chart title={title} points={points} limit={limit} now={time} />
                </section>
              );
            })}
          </div>
          <p class="dim">
            Each dot is the median of 2 s, and its bar reaches the 95th percentile. These are the server's part alone.
            The limits of 3GPP include the radio network.
          </p>
        </>
      )}
    </>
  );
}

function State({ isGood, good, bad }: { isGood: boolean; good: string; bad: string }) {
  return (
    <b class={isGood ? "is-on" : "is-off"}>
      <Icon name={isGood ? "check" : "warning"} /> {isGood ? good : bad}
    </b>
  );
}
