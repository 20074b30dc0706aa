/** The waits are in milliseconds. */
export type Point = { time: number; median: number; high: number };

export const CHART_MS = 120_000;
const [WIDTH, HEIGHT, LEFT, TOP, BOTTOM] = [440, 150, 52, 4, 130];
const [LOWEST, HIGHEST] = [0.05, 3000];
const GRID: [number, string][] = [
  [0.1, "0.1 ms"],
  [1, "1 ms"],
  [10, "10 ms"],
  [100, "100 ms"],
  [1000, "1 s"],
];

type Props = { title: string; points: Point[]; limit: number; now: number };

/** The scale is logarithmic, so that both the waits and their limit can be seen. */
export function Chart({ title, points, limit, now }: Props) {
  const x = (time: number) => WIDTH - 6 - ((now - time) / CHART_MS) * (WIDTH - 12 - LEFT);
  const y = (wait: number) =>
    BOTTOM - ((BOTTOM - TOP) * Math.log(Math.min(wait, HIGHEST) / LOWEST)) / Math.log(HIGHEST / LOWEST);
  const last = points.at(-1);
  return (
    <svg
      class="chart"
      viewBox={`0 0 ${WIDTH} ${HEIGHT}`}
      role="img"
      aria-label={`${title}: ${last ? `lately 95% within ${last.high} ms` : "none lately"}`}
    >
      {GRID.map(([wait, text]) => (
        <>
          <line x1={LEFT} x2={WIDTH} y1={y(wait)} y2={y(wait)} />
          <text x={LEFT - 6} y={y(wait) + 4} text-anchor="end">
            {text}
          </text>
        </>
      ))}
      <line class="limit" x1={LEFT} x2={WIDTH} y1={y(limit)} y2={y(limit)} />
      <text x={WIDTH} y={y(1000) - 4} text-anchor="end">
        Dashed: the 3GPP limit, {limit} ms
      </text>
      {points.map(({ time, median, high }) => (
        <g key={time}>
          <path d={`M${x(time)} ${y(median)}V${y(high)}m-2.5 0h5`} />
          <circle cx={x(time)} cy={y(median)} r="2.2" />
        </g>
      ))}
      <text x={LEFT} y={HEIGHT - 4}>
        2 min ago
      </text>
      <text x={WIDTH} y={HEIGHT - 4} text-anchor="end">
        now
      </text>
    </svg>
  );
}
