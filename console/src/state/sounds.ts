// The page's own tones. Speech comes over WebRTC.

import { signal } from "@preact/signals";

/** Each note is a pitch in hertz and a length in seconds. */
const SOUNDS = {
  granted: [[1000, 0.06]],
  refused: [[330, 0.3]],
  ring: [
    [660, 0.1],
    [880, 0.1],
    [660, 0.1],
    [880, 0.1],
  ],
  alarm: [
    [1320, 0.14],
    [880, 0.14],
    [1320, 0.14],
    [880, 0.14],
  ],
  outage: [
    [520, 0.2],
    [390, 0.35],
  ],
} satisfies Record<string, [number, number][]>;
const FADE = 0.006;

let context: AudioContext | undefined;
/** A browser plays nothing until the page has been touched. */
export const tonesAreBlocked = signal(false);

export function wakeTones(): void {
  const own = (context ??= new AudioContext());
  own.onstatechange = () => (tonesAreBlocked.value = own.state !== "running");
  if (own.state === "running") return;
  void own.resume();
  setTimeout(() => (tonesAreBlocked.value = own.state !== "running"), 500);
}

export function play(sound: keyof typeof SOUNDS): void {
  if (context?.state !== "running") return;
  const level = sound === "alarm" ? 0.4 : 0.15;
  let time = context.currentTime;
  for (const [frequency, length] of SOUNDS[sound]) {
    const [tone, volume] = [new OscillatorNode(context, { frequency }), new GainNode(context, { gain: 0 })];
    volume.gain.setTargetAtTime(level, time, FADE).setTargetAtTime(0, time + length - 4 * FADE, FADE);
    tone.connect(volume).connect(context.destination);
    tone.start(time);
    tone.stop((time += length));
  }
}
