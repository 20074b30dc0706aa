//! The radio's own location, and when it reports that (§13.3).

use std::time::{Duration, Instant};

use sip::body::{Fix, Info, Location, LocationInfo, Reporting};

use crate::errand::Purpose;
use crate::{Event, Failure, News, Shared};

/// Between two reports of the distance travelled.
const LEAST_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Locator {
    /// And since when the radio has it.
    fix: Option<(Fix, Instant)>,
    reporting: Reporting,
    sent: Option<(Location, Instant)>,
    /// The user has turned it off.
    pub is_withheld: bool,
}

impl Locator {
    /// When the next report is due, and for which trigger.
    fn next(&self) -> Option<(Instant, &'static str)> {
        let ((fix, since), Reporting { seconds, metres }) = (self.fix.filter(|_| !self.is_withheld)?, self.reporting);
        let Some((location, at)) = self.sent else {
            return self
                .reporting
                .is_on()
                .then_some((since, if seconds > 0 { Reporting::PERIODIC } else { Reporting::TRAVELLED }));
        };
        let periodic = (seconds > 0).then(|| (at + Duration::from_secs(seconds.into()), Reporting::PERIODIC));
        let has_travelled = metres > 0 && location.metres_to(fix.location) >= metres.into();
        periodic.into_iter().chain(has_travelled.then_some((at + LEAST_INTERVAL, Reporting::TRAVELLED))).min()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.next().map(|(due, _)| due)
    }
}

impl Shared {
    pub(crate) fn locate(&mut self, fix: Fix) {
        self.locator.fix = Some((fix, self.now));
        self.report_if_due();
    }

    /// A fix holds until the next one, so its time moves on.
    pub(crate) fn current_fix(&self) -> Option<Fix> {
        let (fix, since) = self.locator.fix.filter(|_| !self.locator.is_withheld)?;
        Some(Fix { time: fix.time.and_then(|time| time.checked_add(self.now - since).ok()), ..fix })
    }

    pub(crate) fn report_if_due(&mut self) {
        if let Some((_, trigger)) = self.locator.next().filter(|&(due, _)| due <= self.now) {
            self.report(None, Some(trigger));
        }
    }

    /// Because the user says so.
    pub(crate) fn report_location(&mut self) {
        if self.current_fix().is_some() {
            return self.report(None, None);
        }
        let cause = if self.locator.is_withheld { "location is turned off" } else { "the radio has no location" };
        self.events.push_back(Event::Refused {
            group: "location".into(),
            failure: Failure { status: 403, cause: cause.into() },
        });
    }

    /// After a sign-in, since the server may have restarted.
    pub(crate) fn report_again(&mut self) {
        if self.locator.sent.is_some() && self.locator.reporting.is_on() {
            self.report(None, None);
        }
    }

    pub(crate) fn on_location_info(&mut self, info: LocationInfo) {
        match info {
            LocationInfo::Configuration(reporting) => {
                (self.locator.reporting, self.locator.sent) = (reporting, None);
                self.events.push_back(Event::Dispatch(News::Reporting(reporting)));
                self.report_if_due();
            }
            LocationInfo::Request(id) => self.report(Some(id), None),
            LocationInfo::Report { .. } => {}
        }
    }

    fn report(&mut self, request: Option<String>, trigger: Option<&str>) {
        let Some(fix) = self.current_fix() else { return };
        self.locator.sent = Some((fix.location, self.now));
        let report =
            LocationInfo::Report { request, trigger: trigger.map(Into::into), is_emergency: false, fix: Some(fix) };
        self.send_message(Purpose::Location, Info::default(), Some(report.to_part()));
    }
}
