// Tones as WAV files, and finding their pitch again.

import { writeFileSync } from "node:fs";

export const RATE = 16_000;

/** It comes in beeps, since a browser's noise suppression removes a steady tone. */
export function writeTone(path, hertz) {
  const samples = Int16Array.from({ length: 4 * RATE }, (_, n) =>
    n % (RATE / 4) < RATE / 6 ? 12_000 * Math.sin((2 * Math.PI * hertz * n) / RATE) : 0,
  );
  const header = Buffer.alloc(44);
  header.write("RIFF....WAVEfmt ");
  header.write("data", 36);
  const fields = {
    4: 36 + samples.byteLength,
    16: 16,
    20: 0x10001,
    24: RATE,
    28: 2 * RATE,
    32: 0x100002,
    40: samples.byteLength,
  };
  for (const [place, value] of Object.entries(fields)) header.writeUInt32LE(value, Number(place));
  writeFileSync(path, Buffer.concat([header, Buffer.from(samples.buffer)]));
  return path;
}

/** The seconds of a 16 kHz WAV in which this pitch is loud, and has most of the energy. */
export function secondsOf(hertz, wav) {
  const samples = new Int16Array(Uint8Array.from(wav.subarray(wav.indexOf("data") + 8)).buffer);
  const size = RATE / 50;
  let blocks = 0;
  for (let start = 0; start + size <= samples.length; start += size) {
    let [real, imaginary, energy] = [0, 0, 0];
    samples.subarray(start, start + size).forEach((sample, n) => {
      real += sample * Math.cos((2 * Math.PI * hertz * n) / RATE);
      imaginary += sample * Math.sin((2 * Math.PI * hertz * n) / RATE);
      energy += sample ** 2;
    });
    if (energy / size > 300 ** 2 && (2 * (real ** 2 + imaginary ** 2)) / size > energy / 2) blocks++;
  }
  return blocks / 50;
}
