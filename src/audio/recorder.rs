//! Writes talkbursts to a WAV file. Those that overlap follow one another, each in one piece.

use std::collections::VecDeque;
use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use hound::{SampleFormat, WavSpec, WavWriter};
use media::amr::SAMPLE_RATE;

use super::Samples;

const SPEC: WavSpec =
    WavSpec { channels: 1, sample_rate: SAMPLE_RATE, bits_per_sample: 16, sample_format: SampleFormat::Int };
/// Five minutes. Past it, what waits is written at once, although that splits a talkburst.
const MAX_WAITING_FRAMES: usize = 15_000;
/// 37 hours, which is just within the 4 GiB of a WAV file.
const MAX_SAMPLES: u32 = 37 * 3600 * SAMPLE_RATE;

pub(crate) struct Recorder {
    path: PathBuf,
    file: WavWriter<BufWriter<File>>,
    /// The first is being written, and the others wait for it.
    tracks: VecDeque<Track>,
}

struct Track {
    talkburst: u64,
    frames: Vec<Samples>,
    ended: bool,
}

impl Recorder {
    pub(crate) fn create(path: &Path) -> anyhow::Result<Self> {
        let file = WavWriter::create(path, SPEC).and_then(|mut file| file.flush().map(|()| file));
        Ok(Self { path: path.to_owned(), file: file.with_context(|| trouble(path))?, tracks: VecDeque::new() })
    }

    pub(crate) fn add(&mut self, talkburst: u64, samples: Samples) -> anyhow::Result<()> {
        match self.tracks.iter_mut().find(|track| track.talkburst == talkburst) {
            Some(track) => track.frames.push(samples),
            None => self.tracks.push_back(Track { talkburst, frames: vec![samples], ended: false }),
        }
        self.write().with_context(|| trouble(&self.path))
    }

    /// Also brings the file's header up to date.
    pub(crate) fn end(&mut self, talkburst: u64) -> anyhow::Result<()> {
        self.tracks.iter_mut().for_each(|track| track.ended |= track.talkburst == talkburst);
        self.write().and_then(|()| Ok(self.file.flush()?)).with_context(|| trouble(&self.path))
    }

    fn write(&mut self) -> anyhow::Result<()> {
        let overfull = self.tracks.iter().map(|track| track.frames.len()).sum::<usize>() > MAX_WAITING_FRAMES;
        for track in &mut self.tracks {
            for sample in track.frames.drain(..).flatten() {
                ensure!(self.file.len() < MAX_SAMPLES, "a WAV file holds no more than 37 hours");
                self.file.write_sample(sample)?;
            }
            if !track.ended && !overfull {
                break;
            }
        }
        self.tracks.retain(|track| !track.ended || !track.frames.is_empty());
        Ok(())
    }
}

fn trouble(path: &Path) -> String {
    format!("cannot record to {}", path.display())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_talkbursts_are_readable_one_after_the_other_while_the_file_is_open() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut recorder = Recorder::create(file.path()).unwrap();
        for (talkburst, level) in [(1, 10), (2, 20), (1, 11), (2, 21)] {
            recorder.add(talkburst, [level; _]).unwrap();
        }
        recorder.end(2).unwrap();
        recorder.end(1).unwrap();
        assert_eq!(crate::audio::wav::read(file.path()).unwrap(), [10, 11, 20, 21].map(|level| [level; 320]));
    }
}
