// The server's time, so that a wrong clock on this machine does not show.

import { signal } from "@preact/signals";

let offset = 0;
/** It changes once a second, since each change redraws every tile that has a talker. */
export const now = signal(Date.now());
setInterval(() => (now.value = serverTime() - (serverTime() % 1000)), 250);

export function serverTime(): number {
  return Date.now() + offset;
}

/** A beat that was delayed moves the clock only a little. */
export function followServer(time: number): void {
  const error = time - serverTime();
  offset += Math.abs(error) > 2000 || error > 0 ? error : error / 10;
}
