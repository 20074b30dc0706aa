use super::*;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// Participants are named by their priority. From 100 on they may override.
struct Call {
    arbiter: Arbiter<u8>,
    now: Instant,
}

fn member(priority: u8) -> Member {
    let standing = Standing {
        priority,
        may_talk: true,
        may_override: priority >= 100,
        may_claim_emergency: priority == 10,
        may_claim_imminent_peril: true,
        ..Standing::default()
    };
    Member { standing, queueing: true }
}

impl Call {
    fn new(change: impl FnOnce(&mut Policy)) -> Self {
        let mut policy = Policy {
            timers: Timers::default(),
            talk_limit: 30 * SECOND,
            hang_time: Some(20 * SECOND),
            queue_depth: 2,
            queue_timeout: 3 * SECOND,
            dual: false,
        };
        change(&mut policy);
        let now = Instant::now();
        let mut arbiter = Arbiter::new(now, policy);
        for priority in [10, 20, 30, 40, 100, 150, 200] {
            arbiter.seat(priority, member(priority));
        }
        Self { arbiter, now }
    }

    fn output(&mut self) -> Vec<Output<u8>> {
        std::iter::from_fn(|| self.arbiter.poll_output()).collect()
    }

    fn send(&mut self, from: u8, message: Message) -> Vec<Output<u8>> {
        self.arbiter.handle_message(self.now, from, &message);
        self.output()
    }

    fn claim(&mut self, from: u8, priority: u8, indicator: Indicator) -> Vec<Output<u8>> {
        self.send(from, Message::Request { priority, indicator })
    }

    fn press(&mut self, from: u8) -> Vec<Output<u8>> {
        self.claim(from, 0, Indicator::NONE)
    }

    fn release(&mut self, from: u8) -> Vec<Output<u8>> {
        self.send(from, Message::Release(Indicator::NONE))
    }

    fn speak(&mut self, from: u8) -> bool {
        self.arbiter.handle_audio(self.now, from)
    }

    fn wait(&mut self, time: Duration) -> Vec<Output<u8>> {
        self.now += time;
        while let Some(due) = self.arbiter.poll_timeout().filter(|due| *due <= self.now) {
            self.arbiter.handle_timeout(due);
        }
        self.output()
    }
}

fn begin(talker: u8, overriding: bool) -> Output<u8> {
    Output::Begin { talker, rank: Rank { urgency: Urgency::Normal, priority: talker }, seconds: 30, overriding }
}

fn queued(to: u8, position: u8) -> Output<u8> {
    Output::Send(to, Message::QueuePosition { position, priority: to })
}

fn denied(to: u8, cause: DenyCause) -> Output<u8> {
    Output::Send(to, Message::Deny(cause))
}

fn revoked(to: u8, cause: RevokeCause) -> Output<u8> {
    Output::Send(to, Message::Revoke(cause))
}

#[test]
fn the_queue_orders_by_priority_and_has_a_depth() {
    let mut call = Call::new(|_| {});
    assert_eq!(call.press(10), [begin(10, false)]);
    assert_eq!(call.press(20), [queued(20, 1)]);
    assert_eq!(call.press(30), [queued(30, 1)]);
    assert_eq!(call.press(40), [denied(40, DenyCause::QUEUE_FULL)]);
    assert_eq!(call.press(20), [queued(20, 2)]);
    assert_eq!(call.release(10), [Output::End { talker: 10 }, begin(30, false)]);
    assert_eq!(call.send(20, Message::QueuePositionRequest), [queued(20, 1)]);
}

#[test]
fn a_queued_request_can_be_withdrawn_and_expires() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(20);
    call.press(30);
    assert_eq!(call.release(20), [Output::Status(20)]);
    let not_queued = Message::QueuePosition { position: NOT_QUEUED, priority: 0 };
    assert_eq!(call.send(20, Message::QueuePositionRequest), [Output::Send(20, not_queued)]);
    assert_eq!(call.wait(3 * SECOND), [denied(30, DenyCause::OTHER)]);
}

#[test]
fn a_radio_without_queueing_is_denied_but_can_override() {
    let mut call = Call::new(|_| {});
    for id in [20, 100] {
        call.arbiter.seat(id, Member { queueing: false, ..member(id) });
    }
    call.press(10);
    assert_eq!(call.press(20), [denied(20, DenyCause::ANOTHER_HAS_FLOOR)]);
    assert_eq!(call.press(100), [revoked(10, RevokeCause::PRE_EMPTED)]);
    assert_eq!(call.release(10), [Output::End { talker: 10 }, begin(100, true)]);
}

#[test]
fn an_override_does_not_wait_for_a_talker_who_ignores_the_revoke() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(100);
    assert!(call.speak(10));
    let repeated = revoked(10, RevokeCause::PRE_EMPTED);
    assert_eq!(call.wait(200 * MS), [repeated, Output::End { talker: 10 }, begin(100, true)]);
    assert!(!call.speak(10));
    assert_eq!(call.output(), [revoked(10, RevokeCause::NO_PERMISSION)]);
}

#[test]
fn the_best_of_several_overriders_wins() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(150);
    assert_eq!(call.press(200), [queued(150, 2), queued(200, 1)]);
    assert_eq!(call.press(100), [queued(100, 3)]);
    assert_eq!(call.release(10), [Output::End { talker: 10 }, begin(200, true)]);
}

#[test]
fn type_outranks_priority_only_for_those_entitled() {
    let mut call = Call::new(|_| {});
    call.press(200);
    assert_eq!(call.claim(20, 255, Indicator::EMERGENCY), [queued(20, 1)]);
    assert_eq!(call.claim(30, 0, Indicator::IMMINENT_PERIL)[0], revoked(200, RevokeCause::PRE_EMPTED));
    call.release(200);
    assert_eq!(call.claim(10, 0, Indicator::EMERGENCY)[0], revoked(30, RevokeCause::PRE_EMPTED));
    call.release(30);
    assert!(call.arbiter.talkers().eq([10]));
}

#[test]
fn a_request_can_lower_its_own_priority() {
    let mut call = Call::new(|_| {});
    call.press(20);
    assert_eq!(
        call.claim(200, 5, Indicator::NONE),
        [Output::Send(200, Message::QueuePosition { position: 1, priority: 5 })]
    );
}

#[test]
fn audio_that_the_release_overtook_is_forwarded_before_idle() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.speak(10);
    assert_eq!(call.release(10), []);
    assert!(call.speak(10));
    assert_eq!(call.wait(60 * MS), [Output::End { talker: 10 }, Output::Idle { repeat: false }]);
    assert!(!call.speak(10));
}

#[test]
fn a_grant_from_the_queue_is_repeated_and_lapses_in_silence() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(20);
    call.release(10);
    let confirm = Output::Confirm { talker: 20, rank: member(20).standing.rank(0, Indicator::NONE), seconds: 30 };
    assert_eq!(
        call.wait(4 * SECOND),
        [confirm.clone(), confirm, Output::End { talker: 20 }, Output::Idle { repeat: false }]
    );
}

#[test]
fn the_time_limit_revokes_and_the_talker_must_wait() {
    let mut call = Call::new(|policy| {
        policy.talk_limit = 3 * SECOND;
        policy.timers.retry_after = 5 * SECOND;
    });
    call.press(10);
    call.speak(10);
    call.wait(SECOND);
    assert!(matches!(call.press(10)[..], [Output::Confirm { seconds: 2, .. }]));
    assert_eq!(call.wait(2 * SECOND), [revoked(10, RevokeCause::TOO_LONG)]);
    call.release(10);
    assert_eq!(call.press(10), [denied(10, DenyCause::RETRY_AFTER)]);
    call.wait(5 * SECOND);
    assert!(matches!(call.press(10)[..], [Output::Begin { .. }]));
}

#[test]
fn idle_is_repeated_and_the_hang_time_ends_the_call() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.release(10);
    assert_eq!(call.wait(20 * SECOND - MS), vec![Output::Idle { repeat: true }; 9]);
    assert_eq!(call.wait(MS), [Output::Inactive]);
    assert_eq!(call.arbiter.poll_timeout(), None);
}

#[test]
fn a_lone_participant_is_denied_unless_others_are_invited() {
    let mut call = Call::new(|_| {});
    for id in [20, 30, 40, 100, 150, 200] {
        call.arbiter.leave(call.now, id);
    }
    assert_eq!(call.press(10), [denied(10, DenyCause::ONLY_PARTICIPANT)]);
    call.arbiter.set_expecting(true);
    assert_eq!(call.press(10), [begin(10, false)]);
}

#[test]
fn a_new_hang_time_counts_from_its_change_and_an_unchanged_one_runs_on() {
    for (seconds, left) in [(20, 15), (8, 8)] {
        let mut call = Call::new(|_| {});
        call.wait(5 * SECOND);
        call.arbiter.set_policy(call.now, Policy { hang_time: Some(seconds * SECOND), ..call.arbiter.policy });
        assert!(!call.wait(left * SECOND - MS).contains(&Output::Inactive));
        assert!(call.wait(MS).contains(&Output::Inactive));
    }
}

#[test]
fn a_talker_who_asks_for_its_position_is_granted_again_and_a_grant_is_repeated_only_until_it_speaks() {
    let is_confirmed =
        |output: Vec<Output<u8>>| output.iter().any(|it| matches!(it, Output::Confirm { talker: 20, .. }));
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(20);
    call.release(10);
    assert!(is_confirmed(call.wait(SECOND)));
    call.speak(20);
    assert!(!is_confirmed(call.wait(SECOND)));
    assert!(is_confirmed(call.send(20, Message::QueuePositionRequest)));
}

#[test]
fn a_revoke_hits_only_another_who_is_named_and_its_refusal_is_not_sent_to_one_who_waits_or_talks() {
    let mut call = Call::new(|policy| policy.dual = true);
    call.arbiter.seat(100, Member { standing: Standing { may_revoke: true, ..member(100).standing }, queueing: true });
    let _ = [10, 100, 20].map(|id| call.press(id));
    let mut revoke = |from, named: &[u8]| {
        call.arbiter.revoke_for(call.now, from, |id| named.contains(&id));
        call.output()
    };
    assert_eq!([10, 20, 30].map(|from| revoke(from, &[100])), [vec![], vec![], vec![denied(30, DenyCause::OTHER)]]);
    assert_eq!([revoke(100, &[100]), revoke(100, &[10])], [vec![], vec![revoked(10, RevokeCause::BY_ANOTHER)]]);
}

#[test]
fn an_urgent_request_answers_a_broadcast_that_is_over() {
    let mut call = Call::new(|_| {});
    call.arbiter.set_call_type(call.now, CallType { broadcast: true, ..CallType::default() });
    assert_eq!(call.press(10), [denied(10, DenyCause::RECEIVE_ONLY)]);
    assert!(matches!(call.claim(10, 0, Indicator::EMERGENCY)[..], [Output::Begin { talker: 10, .. }]));
}

#[test]
fn an_overrider_that_repeats_its_request_is_granted_once_and_an_equal_does_not_override() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.press(100);
    assert_eq!(call.press(100), [queued(100, 1)]);
    call.release(10);
    assert_eq!(
        call.claim(150, 100, Indicator::NONE),
        [Output::Send(150, Message::QueuePosition { position: 1, priority: 100 })]
    );
    call.release(150);
    assert_eq!(call.release(100), [Output::End { talker: 100 }, Output::Idle { repeat: false }]);
}

#[test]
fn a_repeated_request_keeps_its_timer_and_a_raised_one_moves_up() {
    let mut call = Call::new(|_| {});
    call.press(10);
    call.claim(40, 15, Indicator::NONE);
    call.press(20);
    call.wait(2 * SECOND);
    assert_eq!([call.press(40), call.press(20)], [[queued(40, 1)], [queued(20, 2)]]);
    assert_eq!(call.wait(SECOND), [denied(20, DenyCause::OTHER)]);
}

#[test]
fn a_group_without_a_queue_denies_and_a_long_queue_never_says_not_queued() {
    let mut call = Call::new(|policy| policy.queue_depth = 0);
    call.press(10);
    assert_eq!(call.press(20), [denied(20, DenyCause::ANOTHER_HAS_FLOOR)]);

    let mut call = Call::new(|policy| policy.queue_depth = u8::MAX);
    (0..=u8::MAX).for_each(|id| call.arbiter.seat(id, member(1)));
    let last = (0..=u8::MAX).map(|id| call.press(id)).fold(Vec::new(), |_, output| output);
    assert_eq!(last, [Output::Send(u8::MAX, Message::QueuePosition { position: NOT_QUEUED - 1, priority: 1 })]);
}

#[test]
fn the_floor_waits_for_last_words_only_after_speech_in_the_last_four_tails() {
    for (pause, is_kept) in [(239, true), (240, false)] {
        let mut call = Call::new(|_| {});
        call.press(10);
        call.speak(10);
        call.wait(pause * MS);
        assert_eq!(call.release(10).is_empty(), is_kept);
    }
}
