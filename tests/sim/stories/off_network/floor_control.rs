//! The floor with no arbiter (§7.3).

use floor::Urgency;
use floor::participant::Notice;
use radio::{Command, Event};
use rand::RngExt;

use super::*;

fn press_at_once(field: &mut Field, radios: &[Portable]) {
    radios.iter().for_each(|&radio| field.command(radio, Command::Press("crew".into(), Urgency::Normal)));
    field.run(secs(1));
}

#[test]
fn of_simultaneous_presses_the_highest_talks_the_next_waits_and_the_rest_are_denied() {
    let mut field = field("queue_depth = 1");
    let [ann, dee, eve, ben] = field.radios(["ann", "dee", "eve", "ben"]);
    press_at_once(&mut field, &[ann, dee, eve]);
    assert_eq!([ann, dee, eve].map(|radio| field.has_floor(radio)), [false, false, true]);
    assert_eq!(field.news(ann).last().unwrap(), "denied: the queue is full");
    assert_eq!(field.news(dee).last().unwrap(), "queued 1");
    field.release(eve);
    field.release(dee);
    assert_eq!(field.news(dee), ["granted", "idle"]);
    assert_eq!([field.heard(ben, eve.0), field.heard(ben, dee.0)], [field.spoken(eve), field.spoken(dee)]);
    assert!(field.heard(ben, dee.0).len() > 10 && field.heard(ben, ann.0).is_empty());
}

#[test]
fn the_queue_keeps_its_order_from_talker_to_talker_and_one_can_withdraw_or_time_out() {
    let mut field = field("queue_depth = 3\nqueue_timeout = '6s'");
    let [fay, ann, ben, cal, dee] = field.radios(["fay", "ann", "ben", "cal", "dee"]);
    [fay, ann, ben, cal].into_iter().for_each(|radio| field.press(radio, "crew"));
    field.forget_news();
    field.press(dee, "crew");
    assert_eq!(
        [dee, ann, ben, cal].map(|radio| field.news(radio).concat()),
        ["queued 1", "queued 2", "queued 3", "denied: the queue is full"]
    );
    field.release(fay);
    field.release(dee);
    assert!(field.has_floor(ann));
    field.press(cal, "crew");
    field.release(cal);
    field.run(secs(5));
    assert_eq!(field.news(ben).last().unwrap(), "denied: the request lapsed");
    field.release(ann);
    assert!([ben, cal].iter().all(|&radio| !field.has_floor(radio) && field.spoken(radio).is_empty()));
}

#[test]
fn equals_keep_their_turns_whenever_the_floor_is_handed_on() {
    for pause in (0..1000).step_by(100) {
        let mut field = field("queue_depth = 3");
        let [fay, ann, ben, cal] = field.radios(["fay", "ann", "ben", "cal"]);
        let radios = [fay, ann, cal, ben];
        radios.into_iter().for_each(|radio| field.press(radio, "crew"));
        field.run(ms(pause));
        for radio in radios {
            assert!(field.has_floor(radio), "{radio:?} after {pause} ms");
            field.release(radio);
        }
    }
}

#[test]
fn each_of_four_levels_overrides_the_one_below_and_an_emergency_overrides_all() {
    let mut field = field("");
    let [ann, dee, eve, fay, gus] = field.radios(["ann", "dee", "eve", "fay", "gus"]);
    field.press(ann, "crew");
    for (earlier, later) in [(ann, dee), (dee, eve), (eve, fay)] {
        field.forget_news();
        field.press(later, "crew");
        assert_eq!(field.news(earlier)[0], "revoked: overridden");
        assert_eq!(field.listen(ms(200))[gus.0], [later.0]);
    }
    field.press(gus, "crew");
    assert_eq!(field.news(gus).last().unwrap(), "queued 1");
    field.tell(ann, Command::Press("crew".into(), Urgency::Emergency));
    assert_eq!([ann, fay].map(|radio| field.has_floor(radio)), [true, false]);
}

#[test]
fn a_higher_priority_without_the_right_to_override_waits() {
    let mut field = field_with("", "floor_priority = 99");
    let [ann, ben] = field.radios(["ann", "ben"]);
    [ben, ann].into_iter().for_each(|radio| field.press(radio, "crew"));
    assert_eq!((field.has_floor(ben), field.news(ann).pop().unwrap()), (true, "queued 1".into()));
}

#[test]
fn under_dual_floor_both_talk_and_each_listener_gets_what_its_profile_says() {
    let mut field = field("on_override = 'dual'\nhears = { ben = 'overriding', cal = 'overridden' }");
    let [ann, eve, ben, cal, dee] = field.radios(["ann", "eve", "ben", "cal", "dee"]);
    field.press(ann, "crew");
    field.press(eve, "crew");
    assert!(field.notices(ann).contains(&Notice::Overridden));
    let heard = field.listen(ms(200));
    assert_eq!(
        [ann, eve, ben, cal, dee].map(|it| heard[it.0].clone()),
        [vec![1], vec![], vec![1], vec![0], vec![0, 1]]
    );
    field.release(eve);
    assert_eq!(field.listen(ms(200))[ben.0], [ann.0]);
}

#[test]
fn when_two_talkers_cannot_hear_each_other_the_configured_rule_picks_one() {
    let mut field = field("hears = { cal = 'overridden' }");
    let [ann, ben, cal, dee] = field.radios(["ann", "ben", "cal", "dee"]);
    let [eve] = field.radios(["eve"]);
    field.hidden.push([eve, ann]);
    field.press(eve, "crew");
    field.press(ann, "crew");
    assert!(field.has_floor(ann) && field.has_floor(eve));
    let heard = field.listen(ms(200));
    assert_eq!([ben, cal, dee].map(|it| heard[it.0].clone()), [[eve.0], [eve.0], [eve.0]]);
    // With equal claims, only the one who keeps to the first is sure to.
    field.release(eve);
    field.hidden.push([ann, ben]);
    for _ in 0..8 {
        field.press(ben, "crew");
        let heard = field.listen(ms(200));
        assert_eq!((&heard[cal.0], heard[dee.0].len()), (&vec![ann.0], 1));
        field.release(ben);
    }
}

#[test]
fn a_talker_is_warned_and_stopped_at_the_limit_or_by_one_who_may_revoke() {
    let mut field = field("talk_limit = '6s'\ntalk_warning = '2s'\nreceive_only = ['cal']");
    let [ann, ben, cal, fay] = field.radios(["ann", "ben", "cal", "fay"]);
    field.press(ann, "crew");
    field.press(ben, "crew");
    field.forget_news();
    field.run(secs(3));
    assert_eq!(field.news(ann), [""; 0]);
    field.run(secs(3));
    assert_eq!(field.news(ann), ["warning", "revoked: the time limit was reached", "taken ben"]);
    assert_eq!(field.spoken(ann).len(), 300);
    field.tell(ann, Command::Revoke("crew".into()));
    field.press(cal, "crew");
    assert_eq!([ann, cal].map(|it| field.news(it).pop().unwrap()), ["revokerefused", "denied: receive only"]);
    field.tell(fay, Command::Revoke("crew".into()));
    assert!(field.news(ben).contains(&"revoked: revoked by another user".into()));
}

#[test]
fn the_floor_passes_on_when_its_talker_or_the_next_in_the_queue_vanishes() {
    let mut field = field("queue_depth = 2");
    let [ann, ben, cal, dee] = field.radios(["ann", "ben", "cal", "dee"]);
    [dee, ann, ben].into_iter().for_each(|radio| field.press(radio, "crew"));
    field.radios[ann.0].links = vec![1];
    field.release(dee);
    field.run(ms(400));
    assert!(field.has_floor(ben));
    field.press(cal, "crew");
    field.radios[ben.0].links = vec![2];
    field.run(ms(1800));
    assert_eq!(field.listen(ms(100))[dee.0], [cal.0]);
    field.radios[cal.0].links = vec![3];
    field.run(ms(1600));
    assert_eq!(field.news(dee).last().unwrap(), "idle");
}

#[test]
fn what_is_malformed_replayed_or_under_another_key_never_takes_the_floor() {
    let mut field = field("");
    let [ann, ben, fay] = field.radios(["ann", "ben", "fay"]);
    field.press(fay, "crew");
    field.release(fay);
    let recorded = Vec::from_iter(field.sent.iter().map(|(_, datagram)| datagram.clone()));
    // Cal is switched on only now.
    let cal = field.power_on("cal", &[0], false, None);
    field.run(secs(3));
    field.press(ann, "crew");
    field.forget_news();
    for datagram in &recorded {
        let mut altered = datagram.clone();
        let place = field.random.random_range(0..altered.bytes.len());
        altered.bytes[place] ^= 1;
        let cut = radio::off_network::LinkDatagram { bytes: datagram.bytes[..place].into(), ..datagram.clone() };
        for radio in [ann, ben, cal] {
            [datagram, &altered, &cut].into_iter().for_each(|datagram| field.inject(radio, datagram));
        }
    }
    // The group gets a new key, and Fay does not.
    for (radio, user) in [(ann, "ann"), (ben, "ben"), (cal, "cal")] {
        field.command(radio, Command::Provision(field.credentials(user, 2)));
    }
    field.press(fay, "crew");
    let heard = field.listen(ms(200));
    assert_eq!([ben, cal, fay].map(|it| heard[it.0].clone()), [vec![ann.0], vec![ann.0], vec![]]);
    assert!(field.has_floor(ann) && [ann, ben, cal].iter().all(|&radio| field.news(radio).is_empty()));
    assert!(field.heard(cal, fay.0).is_empty());
}

#[test]
fn a_talkburst_is_not_played_again_at_once_nor_to_a_radio_that_never_met_its_talker() {
    let mut field = field("");
    let [fay, ben] = field.radios(["fay", "ben"]);
    field.press(fay, "crew");
    field.release(fay);
    let recorded = Vec::from_iter(field.sent.iter().map(|(_, datagram)| datagram.clone()));
    [fay, ben].into_iter().for_each(|radio| field.radios[radio.0].links = vec![1]);
    let replay = |field: &mut Field, radio| {
        field.forget_news();
        recorded.iter().for_each(|datagram| field.inject(radio, datagram));
        assert_eq!(field.news(radio), [""; 0]);
    };
    replay(&mut field, ben);
    let [cal] = field.radios(["cal"]);
    replay(&mut field, cal);
    assert_eq!([ben, cal].map(|radio| field.heard(radio, fay.0)), [field.spoken(fay), Vec::new()]);
}

/// Each has a priority of its own, and only every fourth may override.
fn twenty(seed: u64) -> Field {
    let roles =
        "[[role]]\nid = 'a'\nallow = ['off-network']\n[[role]]\nid = 'b'\nallow = ['off-network', 'override']\n";
    let user = |n: usize| {
        format!(
            "[[user]]\nid = 'u{n}'\nexternal = true\nfloor_priority = {n}\nrole = '{}'\n",
            ["b", "a", "a", "a"][n % 4]
        )
    };
    let names = Vec::from_iter((0..20).map(|n| format!("u{n}")));
    let group = format!(
        "[[group]]\nid = 'crew'\noff_network = true\nhang_time = '5m'\ntalk_limit = '5m'\nqueue_depth = 2\nmembers = {names:?}"
    );
    let mut field = Field::new(seed, &format!("{roles}{}{group}", String::from_iter((0..20).map(user))));
    (field.loss, field.jitter) = (0.2, ms(10));
    names.iter().for_each(|name| _ = field.power_on(name, &[0], false, None));
    field.run(secs(2));
    field
}

#[test]
fn twenty_radios_that_split_and_rejoin_under_loss_settle_on_one_call_and_the_highest_talker() {
    let seeds = crate::stories::seeds(20);
    let (all, mut contests) = (Vec::from_iter((0..20).map(Portable)), 0);
    for (seed, mut field) in seeds.clone().map(|seed| (seed, twenty(seed))) {
        for round in 0..4 {
            let parts = field.random.random_range(2..=6);
            (0..20).for_each(|number| field.radios[number].links = vec![field.random.random_range(0..parts)]);
            for _ in 0..field.random.random_range(4..12) {
                let radio = all[field.random.random_range(0..20)];
                let is_release = field.has_floor(radio) && field.random.random();
                field.command(
                    radio,
                    if is_release { Command::Release } else { Command::Press("crew".into(), Urgency::Normal) },
                );
                let pause = field.random.random_range(0..700);
                field.run(ms(pause));
            }
            field.command(all[round], Command::Press("crew".into(), Urgency::Normal));
            field.run(secs(2));
            let talking = |field: &Field| Vec::from_iter(all.iter().filter(|&&it| field.has_floor(it)).map(|it| it.0));
            let before = talking(&field);
            contests += usize::from(before.len() > 1);
            field.radios.iter_mut().for_each(|radio| radio.links = vec![0]);
            field.run(secs(2));

            let (after, calls) = (talking(&field), Vec::from_iter(all.iter().map(|&it| field.call_name(it, "crew"))));
            // One who was still asking can have overridden since.
            assert!(
                after.len() == 1 && after.last() >= before.last(),
                "seed {seed}, round {round}: {before:?}, {after:?}"
            );
            assert!(
                calls.iter().all(|call| call.is_some() && *call == calls[0]),
                "seed {seed}, round {round}: {calls:?}"
            );
            let heard = field.listen(ms(300));
            assert!(
                all.iter().all(|it| it.0 == after[0] || heard[it.0] == after),
                "seed {seed}, round {round}: {heard:?}"
            );
            if field.random.random() {
                all.iter().for_each(|&radio| field.command(radio, Command::Release));
            }
            field.radios.iter_mut().for_each(|radio| radio.events.retain(|it| !matches!(it.1, Event::Audio { .. })));
        }
    }
    assert!(contests > seeds.count() * 3, "only {contests} rejoins had several talkers");
}
