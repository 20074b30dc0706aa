// The microphone, the speaker, and the WebRTC connection between them and the desk.

import { effect, signal, untracked } from "@preact/signals";

import { isLive, onNews, send } from "./link";
import { userId } from "./session";
import { wakeTones } from "./sounds";

const CONNECT_MS = 8000;
const RETRY_MS = 1500;

export const microphone = signal<"asking" | "ready" | "refused" | "missing" | "insecure">("asking");
export const hasAudio = signal(false);
/** Why there is none. It is empty while the first try runs. */
export const audioFault = signal("");
export const speakerIsBlocked = signal(false);

const speaker = new Audio();
let track: MediaStreamTrack | null = null;
let peer: RTCPeerConnection | null = null;
let timer = 0;

export function startAudio(): void {
  for (const touch of ["pointerup", "keydown"]) addEventListener(touch, wakeSpeaker, { capture: true });
  effect(() => {
    if (!userId.value) return;
    untracked(() => void openMicrophone());
    untracked(wakeSpeaker);
    return () => track?.stop();
  });
  effect(() => {
    if (!isLive.value) return;
    untracked(connect);
    return disconnect;
  });
  onNews(({ answer, no_audio }) => {
    // The radios' codec has no more bandwidth than this.
    const sdp = answer?.replace(/^a=fmtp:\d+ /m, "$&maxplaybackrate=16000;");
    if (sdp) peer?.setRemoteDescription({ type: "answer", sdp }).catch((error: Error) => fail(error.message));
    if (no_audio) fail(no_audio);
  });
  if (!isSecureContext) return;
  const retry = () => void (userId.value && track?.readyState !== "live" && openMicrophone());
  navigator.mediaDevices.addEventListener("devicechange", retry);
  navigator.permissions.query({ name: "microphone" }).then(
    (permission) => permission.addEventListener("change", retry),
    () => undefined,
  );
}

export async function openMicrophone(): Promise<void> {
  if (!isSecureContext) return void (microphone.value = "insecure");
  try {
    const stream = await navigator.mediaDevices.getUserMedia({ audio: { channelCount: 1, echoCancellation: true } });
    track?.stop();
    track = stream.getAudioTracks()[0] ?? null;
    if (track) [track.enabled, track.onended] = [false, () => void openMicrophone()];
    await peer?.getSenders()[0]?.replaceTrack(track);
    microphone.value = "ready";
    wakeSpeaker();
  } catch (error) {
    microphone.value = error instanceof DOMException && error.name === "NotAllowedError" ? "refused" : "missing";
  }
}

/** Only silence leaves the browser while this is off. */
export function setTransmitting(isOn: boolean): void {
  if (track) track.enabled = isOn;
}

function wakeSpeaker(): void {
  if (!userId.value) return;
  wakeTones();
  if (!speaker.srcObject || !speaker.paused) return;
  speaker.play().then(
    () => (speakerIsBlocked.value = false),
    (error: Error) => (speakerIsBlocked.value = error.name === "NotAllowedError"),
  );
}

function connect(): void {
  const own = (peer = new RTCPeerConnection());
  own.addTransceiver(track ?? "audio", { direction: "sendrecv" });
  own.ontrack = (event) => {
    speaker.srcObject = new MediaStream([event.track]);
    wakeSpeaker();
  };
  own.onconnectionstatechange = () => {
    if (own.connectionState === "connected") {
      clearTimeout(timer);
      [hasAudio.value, audioFault.value] = [true, ""];
    } else if (own.connectionState !== "connecting") {
      fail("the connection broke");
    }
  };
  timer = setTimeout(() => fail("the server's media ports cannot be reached over UDP"), CONNECT_MS);
  own.setLocalDescription().then(
    () => own === peer && send({ order: "offer", sdp: own.localDescription?.sdp ?? "" }),
    (error: Error) => own === peer && fail(error.message),
  );
}

function disconnect(): void {
  clearTimeout(timer);
  peer?.close();
  peer = null;
  hasAudio.value = false;
}

function fail(cause: string): void {
  disconnect();
  audioFault.value = cause;
  timer = setTimeout(connect, RETRY_MS);
}
