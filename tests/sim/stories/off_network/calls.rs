//! Group, broadcast and private calls, emergencies, alerts and location (§7.2, §7.6 to §7.9).

use floor::Urgency;
use floor::participant::Notice;
use radio::{Command, Event, PrivateCall};
use sip::body::{Fix, Inquiry, Location, Verb};
use sip::mcptt::Commencement;

use super::*;

fn place() -> Location {
    Location::from_degrees(46.5, 7.9).unwrap()
}

fn urgently(group: &str, urgency: Urgency) -> Command {
    Command::Press(group.into(), urgency)
}

#[test]
fn a_late_entrant_hears_at_once_and_learns_who_talks_and_where_and_the_call_ends_in_silence() {
    let mut field = field("hang_time = '4s'");
    let [ann, ben, cal] = field.radios(["ann", "ben", "cal"]);
    field.radios[cal.0].links = vec![1];
    field.command(ann, Command::Locate(Fix::at(place())));
    field.forget_news();
    field.press(ann, "crew");
    assert_eq!(
        [ann, ben].map(|it| field.news(it)),
        [["call crew by ann", "granted"], ["call crew by ann", "taken ann"]]
    );
    field.radios[cal.0].links = vec![0];
    assert_eq!(field.listen(ms(24))[cal.0], [ann.0]);
    field.run(ms(200));
    let Some(Notice::Taken(talker)) = field.notices(cal).pop() else { panic!() };
    assert_eq!((talker.alias.as_deref(), talker.location), (Some("ann!"), Some(place().octets())));
    field.release(ann);
    assert_eq!(field.heard(ben, ann.0), field.spoken(ann));
    field.run(secs(4));
    assert_eq!(field.news(ben), ["idle", "end crew"]);
    let sent = field.sent.len();
    field.run(secs(60));
    assert_eq!((field.sent.len(), field.news(ben).len()), (sent, 0));
    let is_open =
        |needle: &[u8]| field.sent.iter().any(|(_, it)| it.bytes.windows(needle.len()).any(|part| part == needle));
    assert!(![&b"sip:ann"[..], &place().octets(), &[0xa8; 8]].into_iter().any(is_open));
}

#[test]
fn a_radio_hears_two_groups_and_a_private_call_at_once_and_one_that_left_stays_out() {
    let mut field = field("");
    let [ann, ben, cal, dee] = field.radios(["ann", "ben", "cal", "dee"]);
    [(ben, "crew"), (cal, "spare"), (dee, "@ann")].into_iter().for_each(|(radio, call)| field.press(radio, call));
    assert_eq!(field.listen(ms(100))[ann.0], [ben.0, cal.0, dee.0]);
    field.tell(ann, Command::Leave("crew".into()));
    field.tell(ann, Command::Deaffiliate("spare".into()));
    assert_eq!(field.listen(secs(1))[ann.0], [dee.0]);
    field.forget_news();
    field.tell(ann, Command::Join("crew".into()));
    assert_eq!(field.news(ann), ["call crew by ben", "taken ben"]);
}

#[test]
fn a_broadcast_takes_no_reply_and_ends_with_its_talkburst_and_needs_the_right() {
    let mut field = field("");
    let [ann, fay] = field.radios(["ann", "fay"]);
    field.forget_news();
    field.tell(ann, Command::Broadcast("crew".into()));
    field.tell(fay, Command::Broadcast("crew".into()));
    field.press(ann, "crew");
    field.release(fay);
    let expected = ["403 this needs the right broadcast", "call crew by fay, broadcast", "taken fay"];
    assert_eq!(field.news(ann), [&expected[..], &["denied: another user has the floor", "idle", "end crew"]].concat());
}

#[test]
fn members_learn_who_declared_and_who_cancelled_an_emergency_which_outlasts_silence() {
    let mut field = field("hang_time = '2s'");
    let [ann, ben, dee, fay] = field.radios(["ann", "ben", "dee", "fay"]);
    field.press(ben, "crew");
    field.forget_news();
    field.tell(dee, urgently("crew", Urgency::Emergency));
    assert_eq!(field.news(dee), ["403 this needs the right emergency-call"]);
    field.tell(ben, urgently("crew", Urgency::ImminentPeril));
    field.tell(ann, urgently("crew", Urgency::Emergency));
    field.release(ann);
    field.run(secs(20));
    let about_state = |news: Vec<String>| {
        Vec::from_iter(news.into_iter().filter(|it| it.contains(" by ") || it.contains(" crew") || it.starts_with('4')))
    };
    field.tell(dee, Command::CancelUrgency("crew".into()));
    assert_eq!(
        about_state(field.news(dee)),
        ["imminent-peril by ben", "emergency by ann", "403 this needs the right cancel-emergency"]
    );
    field.tell(fay, Command::CancelUrgency("crew".into()));
    field.run(secs(3));
    assert_eq!(field.news(dee), ["normal by fay", "end crew"]);
    assert_eq!(about_state(field.news(ann))[2..], ["normal by fay", "end crew"]);
}

#[test]
fn an_emergency_survives_a_merge_with_a_part_that_has_cancelled_its_own_and_ends_at_its_timeout() {
    let mut field = field("emergency_timeout = '20s'");
    let [ann, ben, cal] = field.radios(["ann", "ben", "cal"]);
    field.radios[ann.0].links = vec![1];
    field.tell(ann, urgently("crew", Urgency::Emergency));
    field.run(secs(3));
    field.tell(ben, urgently("crew", Urgency::Emergency));
    field.tell(ben, Command::CancelUrgency("crew".into()));
    [ann, ben].into_iter().for_each(|radio| field.release(radio));
    field.forget_news();
    field.radios[ann.0].links = vec![0];
    field.run(secs(2));
    assert_eq!([cal, ben].map(|it| field.news(it)), [["emergency by ann"], ["emergency by ann"]]);
    field.run(secs(20));
    assert_eq!(field.news(cal), ["normal by timeout"]);
}

#[test]
fn an_alert_is_acknowledged_reaches_those_who_come_later_and_is_cancelled_only_by_right() {
    let mut field = field("");
    let [ann, ben, fay] = field.radios(["ann", "ben", "fay"]);
    field.radios[fay.0].links = vec![1];
    field.forget_news();
    field.tell(ann, Command::Alert("crew".into(), Some(place())));
    field.tell(fay, Command::Alert("crew".into(), None));
    field.radios[fay.0].links = vec![0];
    field.tell(ben, Command::CancelAlert("crew".into(), Some("ann".into())));
    field.run(secs(3));
    field.tell(fay, Command::CancelAlert("crew".into(), Some("ann".into())));
    field.run(secs(10));
    assert_eq!(field.news(ann), ["acknowledged true", "alert ann cancelled by fay"]);
    assert_eq!(
        field.news(ben),
        ["alert ann, located", "403 this needs the right cancel-emergency", "alert ann cancelled by fay"]
    );
    assert_eq!(field.news(fay)[..2], ["403 this needs the right emergency-alert", "alert ann, located"]);
    // Only Ann herself leaves the emergency state.
    field.press(ann, "crew");
    assert!(field.news(ben).contains(&"emergency by ann".into()));
    field.tell(ben, Command::Alert("crew".into(), None));
    field.tell(ben, Command::CancelAlert("crew".into(), None));
    assert_eq!(field.news(fay).pop().unwrap(), "alert ben cancelled by ben");
}

#[test]
fn location_and_identity_are_restricted_by_the_profile_or_by_a_permitted_user() {
    let mut field = field_with("", "hide_identity = true");
    let [ann, ben, dee, cal] = field.radios(["ann", "ben", "dee", "cal"]);
    for radio in [ann, ben, dee] {
        field.command(radio, Command::Locate(Fix::at(place())));
        field.command(radio, Command::Ask(Inquiry::new(Verb::LocationPrivacy, None, Some("hide"))));
        field.press(radio, "crew");
        field.release(radio);
    }
    let shown =
        |notice| if let Notice::Taken(it) = notice { Some((it.id.is_some(), it.location.is_some())) } else { None };
    assert_eq!(
        Vec::from_iter(field.notices(cal).into_iter().filter_map(shown)),
        [(false, false), (true, true), (true, false)]
    );
    assert!(field.news(ben).contains(&"403 this needs the right restrict-location".into()));
    assert!(!field.news(cal).concat().contains("ann"));
}

#[test]
fn a_profile_hides_the_location_and_leaves_the_name() {
    let mut field = field_with("", "hide_location = true");
    let [ann, ben] = field.radios(["ann", "ben"]);
    field.command(ann, Command::Locate(Fix::at(place())));
    field.press(ann, "crew");
    let Some(Notice::Taken(talker)) = field.notices(ben).pop() else { panic!() };
    assert_eq!((talker.alias.as_deref(), talker.location), (Some("ann!"), None));
}

#[test]
fn a_private_call_is_for_two_alone_through_loss_and_can_be_an_emergency() {
    let mut field = field("");
    let [ann, ben, cal] = field.radios(["ann", "ben", "cal"]);
    field.forget_news();
    field.loss = 0.2;
    field.press(ann, "@ben");
    field.run(secs(1));
    field.tell(ben, urgently("@ann", Urgency::Emergency));
    field.tell(ann, Command::CancelUrgency("@ben".into()));
    field.release(ben);
    field.tell(ben, Command::CancelUrgency("@ann".into()));
    field.tell(ben, Command::Leave("@ann".into()));
    let news = field.news(ann);
    assert_eq!(news[..5], ["call @ben by ann", "granted", "revoked: overridden", "emergency by ben", "taken ben"]);
    assert_eq!(
        news[5..],
        ["403 the call has no emergency that this user may cancel", "idle", "normal by ben", "end @ben"]
    );
    assert!(field.heard(ben, ann.0).len() > 30 && !field.heard(ann, ben.0).is_empty());
    assert_eq!(field.radios[cal.0].events, []);
}

#[test]
fn a_private_call_rings_is_declined_or_runs_without_floor_control_and_each_failure_has_its_cause() {
    let mut field = field_with("", "called_by = ['ben', 'dee']\nmay_call = ['ben']");
    let [ann, ben, cal, dee, eve] = field.radios(["ann", "ben", "cal", "dee", "eve"]);
    field.forget_news();
    let manual = |user: &str| {
        Command::Call(PrivateCall { users: vec![user.into()], commencement: Commencement::Manual, duplex: true })
    };
    field.tell(dee, manual("ann"));
    field.tell(ann, Command::Leave("@dee".into()));
    [(cal, "@ann"), (ann, "@cal"), (eve, "@ann"), (dee, "@gus")]
        .into_iter()
        .for_each(|(radio, call)| field.press(radio, call));
    field.run(secs(3));
    assert_eq!(field.news(dee), ["ringing @ann", "480 the call was declined", "480 the user is not in range"]);
    assert_eq!(field.news(ann), ["ringing @dee", "end @dee", "403 the user is not among those whom you may call"]);
    assert_eq!(
        [cal, eve].map(|it| field.news(it).concat()),
        ["403 the user does not take this call", "403 this needs the right private-call"]
    );

    field.tell(ben, manual("ann"));
    field.tell(ann, Command::Answer("@ben".into()));
    [(ann, "@ben"), (ben, "@ann")].into_iter().for_each(|(radio, call)| field.press(radio, call));
    assert_eq!(field.listen(ms(100))[..3], [vec![ben.0], vec![ann.0], vec![]]);
}

#[test]
fn an_emergency_private_call_needs_the_right_and_a_ninth_call_finds_no_room() {
    let mut field = field("");
    let [ann, dee] = field.radios(["ann", "dee"]);
    field.forget_news();
    field.tell(dee, urgently("@ann", Urgency::Emergency));
    assert_eq!([dee, ann].map(|it| field.news(it).concat()), ["403 this needs the right emergency-call", ""]);
    for number in 0..9 {
        let users = vec![format!("user-{number}").as_str().into()];
        field.command(dee, Command::Call(PrivateCall { users, commencement: Commencement::Manual, duplex: false }));
    }
    let refusals = field.news(dee).into_iter().filter(|it| it.starts_with('4'));
    assert_eq!(Vec::from_iter(refusals), ["486 the radio has no room for another call"]);
}

#[test]
fn two_who_call_each_other_at_once_get_one_call_and_one_talker() {
    let mut field = field("");
    let [ann, ben] = field.radios(["ann", "ben"]);
    field.command(ann, urgently("@ben", Urgency::Normal));
    field.press(ben, "@ann");
    field.run(secs(4));
    let calls = |radio| {
        field
            .select(radio, |it| {
                matches!(it, Event::CallStarted(_) | Event::CallFailed { .. } | Event::CallEnded { .. }).then_some(())
            })
            .len()
    };
    assert_eq!((calls(ann), calls(ben), field.has_floor(ann) != field.has_floor(ben)), (1, 1, true));
}

#[test]
fn a_user_without_the_right_gets_no_profile_and_cannot_call() {
    let mut field = field("");
    let [ann, hq] = field.radios(["ann", "hq"]);
    assert_eq!(field.credentials("hq", 1).off_network, None);
    field.press(ann, "crew");
    [(hq, "crew"), (hq, "@ann")].into_iter().for_each(|(radio, call)| field.press(radio, call));
    assert!(field.news(hq)[1..].iter().map(|it| &it[..3]).eq(["503", "403"]) && field.heard(hq, ann.0).is_empty());
}
