//! Three trains that run along a line, and a railway emergency call that reaches only the one nearby.

use std::time::Duration;

use floor::Urgency;
use media::amr::Encoder;
use radio::Command;

use super::actor::{Actor, Clip, Stage};
use crate::audio::tones;

pub(super) const GROUP: &str = "rail-emergency";
const SECOND: Duration = Duration::from_secs(1);
/// The seconds in which a train runs its stretch and back, and the one at which the call is made.
const LAP: u32 = 80;
const CALL_AT: u32 = 70;
/// Where each stretch starts. The third is 12 km from the others, and the radius is 5 km.
const STARTS: [(f64, f64); 3] = [(50.915, 6.99), (50.925, 7.01), (51.02, 6.9)];

pub(super) async fn play(stage: &Stage, trains: &mut [Actor; 3]) {
    let mut encoder = Encoder::default();
    let frames = tones::melody(&[(1400.0, 250), (900.0, 250)].repeat(6)).iter().map(|it| encoder.encode(it)).collect();
    let warning = Clip::of("(a warning tone)", frames).with_urgency(Urgency::Emergency).heard_by(GROUP, "train-2");
    for second in (0..LAP).cycle() {
        let way = f64::from(second.min(LAP - second));
        trains
            .iter()
            .zip(STARTS)
            .for_each(|(train, (north, east))| train.move_to(north + 0.0003 * way, east - 0.0002 * way));
        if second == CALL_AT {
            trains[0].talk(stage, Duration::ZERO, &warning).await;
            trains[0]
                .act(stage, 6 * SECOND, Command::CancelUrgency(GROUP.into()), "cancels the railway emergency")
                .await;
        }
        if !stage.pause(SECOND).await {
            return;
        }
    }
}
