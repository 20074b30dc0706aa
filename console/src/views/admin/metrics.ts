// Reads the server's histograms from its Prometheus text.

/** Each bucket's upper bound in milliseconds, and how many were no longer. */
export type Histogram = [number, number][];

export function histogram(page: string, name: string): Histogram {
  const buckets = page.matchAll(new RegExp(`^talkburst_${name}_seconds_bucket\\{le="(.+)"\\} (.+)$`, "gm"));
  return [...buckets].map(([, bound, count]) => [bound === "+Inf" ? Infinity : Number(bound) * 1000, Number(count)]);
}

export function total(buckets: Histogram): number {
  return buckets.at(-1)?.[1] ?? 0;
}

/** A restart sets the counters back. */
export function since(earlier: Histogram, later: Histogram): Histogram {
  if (total(later) < total(earlier)) return later;
  return later.map(([bound, count], place) => [bound, count - (earlier[place]?.[1] ?? 0)]);
}

/** The bound that this share of the samples stays under. */
export function quantile(buckets: Histogram, share: number): number | undefined {
  return buckets.find(([, count]) => count > 0 && count >= share * total(buckets))?.[0];
}
