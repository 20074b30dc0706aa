//! Sends speech through a real server from each codec to each other, and writes what arrives for score.py.
//!
//! Arguments: a folder for the results, and then WAV files of speech, 16 kHz mono.

#[path = "../../tests/common/process.rs"]
mod process;

mod client;

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use media::Codec;
use media::amr::{FRAME_SAMPLES, FRAME_TIME};
use media::voice::{Decoder, Encoder};

use client::Client;
use process::Served;

const KINDS: [&str; 6] = ["radio", "amr-wb", "opus", "g722", "pcmu", "pcma"];
const CONFIG: &str = "
    domain = 'example.org'
    sip.listen = ['udp://127.0.0.1:0']
    media = { encryption = 'optional', threads = 1 }
    http.listen = '127.0.0.1:0'
";
/// Long enough for a tone to end.
const PAUSE: Duration = Duration::from_millis(700);

fn main() -> anyhow::Result<()> {
    let arguments = Vec::from_iter(std::env::args().skip(1).filter(|argument| argument != "--bench"));
    let (folder, clips) = arguments.split_first().context("run this with scripts/bench")?;
    let names = Vec::from_iter(KINDS.iter().flat_map(|kind| [format!("{kind}.talker"), format!("{kind}.listener")]));
    let users = String::from_iter(names.iter().map(|name| format!("[[user]]\nid = '{name}'\npassword = 'p'\n")));
    let server = Served::with(CONFIG, &format!("{users}[[group]]\nid = 'ops'\nmode = 'chat'\nmembers = {names:?}"));
    let join =
        |role| anyhow::Result::<Vec<_>>::from_iter(KINDS.map(|kind| Client::join(kind, role, server.address("udp"))));
    let (mut talkers, listeners) = (join("talker")?, join("listener")?);
    let origin = Instant::now();
    for (number, clip) in clips.iter().enumerate() {
        let speech = read_speech(clip).with_context(|| clip.clone())?;
        for (talker, kind) in talkers.iter_mut().zip(KINDS) {
            let folder = Path::new(folder).join(kind).join(number.to_string());
            fs::create_dir_all(&folder)?;
            write_sound(&folder.join("spoken.pcm"), &speech)?;
            // The delay depends on where in the mixer's period a talkburst starts, so the clips spread over it.
            let phase = FRAME_TIME * number as u32 / clips.len() as u32;
            let start = origin + FRAME_TIME * (origin.elapsed() + PAUSE).div_duration_f32(FRAME_TIME) as u32 + phase;
            talkburst(talker, &listeners, &speech, start, &folder)?;
        }
    }
    Ok(())
}

fn read_speech(path: &str) -> anyhow::Result<Vec<i16>> {
    let wav = hound::WavReader::open(path)?;
    ensure!((wav.spec().sample_rate, wav.spec().channels) == (16_000, 1), "it is not 16 kHz mono");
    Ok(wav.into_samples().collect::<Result<_, _>>()?)
}

fn talkburst(
    talker: &mut Client,
    listeners: &[Client],
    speech: &[i16],
    start: Instant,
    folder: &Path,
) -> anyhow::Result<()> {
    let mut encoder = Encoder::new(talker.codec);
    let payloads = Vec::from_iter(speech.as_chunks::<FRAME_SAMPLES>().0.iter().map(|frame| encoder.encode(frame)));
    talker.key(true)?;

    talker.say(start, &payloads)?;
    sleep(PAUSE / 2);
    let end = Instant::now();
    talker.key(false)?;
    sleep(PAUSE);

    write_sound(&folder.join("untouched.pcm"), &decode(talker.codec, &payloads)?)?;
    for (client, kind) in listeners.iter().zip(KINDS) {
        let (times, payloads): (Vec<_>, Vec<_>) =
            client.heard.try_iter().filter(|(at, _)| (start..end).contains(at)).unzip();
        let path = folder.join(kind);
        write_sound(&path.with_extension("pcm"), &decode(client.codec, &payloads)?)?;
        let lines = times.iter().map(|&at| format!("{}\n", (at - start).as_secs_f64()));
        fs::write(path.with_extension("arrivals"), String::from_iter(lines))?;
    }
    Ok(())
}

fn decode(codec: Codec, payloads: &[Vec<u8>]) -> anyhow::Result<Vec<i16>> {
    let mut decoder = Decoder::new(codec);
    let frames = payloads.iter().map(|payload| decoder.decode(payload).context("a frame is broken"));
    Ok(frames.collect::<anyhow::Result<Vec<_>>>()?.concat())
}

fn write_sound(path: &Path, sound: &[i16]) -> std::io::Result<()> {
    fs::write(path, Vec::from_iter(sound.iter().flat_map(|sample| sample.to_le_bytes())))
}
