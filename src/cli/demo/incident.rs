//! The demo's story, which takes about a minute and a half, and then starts again.

use std::time::Duration;

use floor::Urgency;
use radio::Command;
use sip::body::Location;

use super::GROUP;
use super::actor::{Actor, Clip, Stage, Way};

const SECOND: Duration = Duration::from_secs(1);
const ENGINE: (f64, f64) = (50.943, 6.953);

macro_rules! clip {
    ($name:literal, $words:literal) => {
        Clip::new($words, include_bytes!(concat!("speech/", $name, ".awb")))
    };
}

pub(super) async fn enter(stage: &Stage) -> anyhow::Result<[Actor; 4]> {
    let enter = |name| stage.enter(name, GROUP);
    Ok([enter("engine-1").await?, enter("ladder-2").await?, enter("chief").await?, enter("control").await?])
}

pub(super) async fn play(stage: &Stage, cast: &mut [Actor; 4]) {
    let mut pause = Duration::ZERO;
    for (actor, (north, east)) in cast.iter().zip([ENGINE, (50.9413, 6.9583), (50.9385, 6.9545)]) {
        actor.move_to(north, east);
    }
    while stage.pause(pause).await {
        routine(stage, cast).await;
        private_call(stage, cast).await;
        emergency(stage, cast).await;
        if let Way::Server(..) = stage.way {
            hazard(stage, &cast[0]).await;
        }
        pause = 12 * SECOND;
    }
}

/// A report, a queued reply, an override and an answer.
async fn routine(stage: &Stage, [engine, ladder, chief, control]: &mut [Actor; 4]) {
    let on_scene = clip!("on-scene", "Engine one on scene, smoke showing.");
    let long_report = clip!("long-report", "Ladder two, we are raising the ladder on the north side of the building.");
    let evacuate = clip!("evacuate", "All crews, leave the roof now.");
    tokio::join!(
        engine.talk(stage, Duration::ZERO, &on_scene),
        ladder.talk(stage, SECOND, &long_report),
        chief.talk(stage, on_scene.duration() + 2 * SECOND, &evacuate),
    );
    control.talk(stage, SECOND / 2, &clip!("acknowledge", "Control, copy.")).await;
    engine
        .talk(
            stage,
            4 * SECOND,
            &clip!("water", "Engine one, we have water on the fire. We need a second line at the back door."),
        )
        .await;
}

async fn private_call(stage: &Stage, [_, _, chief, control]: &mut [Actor; 4]) {
    let question = clip!("private-question", "Chief, this is control. Do you want a second alarm?");
    control.talk(stage, 3 * SECOND, &question.only_to("chief")).await;
    chief
        .talk(
            stage,
            SECOND,
            &clip!("private-answer", "Yes. Send two more engines and an ambulance.").only_to("control"),
        )
        .await;
    control.act(stage, SECOND, Command::Leave("@chief".into()), "hangs up the private call").await;
}

async fn emergency(stage: &Stage, [_, ladder, chief, control]: &mut [Actor; 4]) {
    let alert = Command::Alert(GROUP.into(), Location::from_degrees(50.9413, 6.9583));
    ladder.act(stage, 3 * SECOND, alert, "raises an EMERGENCY ALERT, with its position").await;
    let mayday = clip!("mayday", "Mayday, mayday, mayday. Ladder two, the stairs have collapsed, second floor.");
    ladder.talk(stage, SECOND, &mayday.with_urgency(Urgency::Emergency)).await;
    chief
        .talk(
            stage,
            SECOND,
            &clip!("rescue", "All crews, keep the channel clear. Engine one, take a ladder to the second floor."),
        )
        .await;
    ladder.talk(stage, 6 * SECOND, &clip!("safe", "Ladder two. We are out, and everyone is safe.")).await;
    ladder.act(stage, SECOND, Command::CancelAlert(GROUP.into(), None), "cancels the alert").await;
    control.act(stage, SECOND, Command::CancelUrgency(GROUP.into()), "cancels the emergency").await;
}

/// The engine drives north into the zone of `fleet.toml`, and back.
async fn hazard(stage: &Stage, engine: &Actor) {
    for step in (0..=10).chain((0..10).rev()) {
        if stage.pause(SECOND).await {
            engine.move_to(ENGINE.0 + 0.0005 * f64::from(step), ENGINE.1);
        }
    }
    engine
        .act(stage, 2 * SECOND, Command::CancelAlert(GROUP.into(), None), "has left the zone, and cancels its alert")
        .await;
}
