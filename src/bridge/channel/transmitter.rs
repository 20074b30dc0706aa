//! From the group to the channel: one frame every 20 ms, which starts with silence while the transmitter comes up.

use std::collections::VecDeque;
use std::time::Duration;

use media::amr::FRAME_TIME;

use super::Signal;
use super::calls::Program;
use crate::audio::{SILENCE, Samples};

/// It stays keyed for this many frames more, since Floor Idle overtakes the last words.
const LINGER: u32 = 6;

pub(super) struct Transmitter {
    key_up_frames: u32,
    keyed: Option<Keyed>,
}

struct Keyed {
    /// The frames until speech may start.
    rising: u32,
    idle: u32,
    /// Never more than came while it was rising.
    waiting: VecDeque<Samples>,
    /// The codec holds back the end of the last frame, until a silent one pushes it out.
    owes_silence: bool,
}

impl Transmitter {
    pub(super) fn new(key_up_delay: Duration) -> Self {
        Self { key_up_frames: key_up_delay.div_duration_f32(FRAME_TIME).round() as u32, keyed: None }
    }

    /// Every 20 ms.
    pub(super) fn tick(&mut self, program: Option<Program>) -> Option<Signal> {
        if program.is_some() && self.keyed.is_none() {
            let rising = self.key_up_frames;
            self.keyed = Some(Keyed { rising, idle: 0, waiting: VecDeque::new(), owes_silence: false });
        }
        let keyed = self.keyed.as_mut()?;
        keyed.idle = if program.is_some() { 0 } else { keyed.idle + 1 };
        keyed.waiting.extend(program.and_then(|program| program.sound));
        if keyed.idle > LINGER && keyed.waiting.is_empty() && !keyed.owes_silence {
            self.keyed = None;
            return Some(Signal::Unkey);
        }
        let sound = if keyed.rising == 0 { keyed.waiting.pop_front() } else { None };
        keyed.owes_silence = sound.is_some();
        keyed.rising = keyed.rising.saturating_sub(1);
        Some(Signal::Sound(sound.unwrap_or(SILENCE).into()))
    }
}

#[cfg(test)]
mod tests {
    use media::amr::FRAME_SAMPLES;

    use super::*;

    #[test]
    fn all_speech_goes_out_and_then_silence_before_the_key_drops() {
        let speech: Samples = [1000; FRAME_SAMPLES];
        for delay in [0, 100, 120, 600] {
            let mut transmitter = Transmitter::new(Duration::from_millis(delay));
            let programs = (0..100).map(|frame| (frame < 10).then_some(Program { sound: Some(speech) }));
            let sent: Vec<_> = programs.filter_map(|program| transmitter.tick(program)).collect();
            assert_eq!(sent.iter().filter(|&it| *it == Signal::Sound(speech.into())).count(), 10, "{delay} ms");
            assert!(sent.ends_with(&[Signal::Sound(SILENCE.into()), Signal::Unkey]), "{delay} ms");
        }
    }
}
