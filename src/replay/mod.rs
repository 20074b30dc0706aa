//! Feeds the client side of a capture to the server's core in virtual time, and compares what comes out.

mod compare;
mod file;
mod frames;
mod ladder;
mod observe;
mod run;
mod script;
mod sessions;
mod traffic;

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Context;
use jiff::tz::{Offset, TimeZone};
use jiff::{Timestamp, ZonedDateTime};
use sip::Transport;

use crate::capture::Header;
use crate::config::{Config, Listener, Problems};

pub(crate) struct Verdict {
    pub is_same: bool,
    /// A ladder diagram, and then the first difference or what was compared.
    pub report: String,
}

/// The messages of one of our own captures, for the console to draw.
pub(crate) fn draw(path: &Path) -> anyhow::Result<serde_json::Value> {
    let (contents, origin) = (file::read(path)?, Instant::now());
    let header = Header::from_comments(&contents.comments)?.context("it was not written by Talkburst")?;
    let (_, captured) = traffic::select(contents.segments, &listeners_of(&header), true, origin)?;
    Ok(ladder::as_json(origin, &observe::observe(&captured)))
}

/// `config` replaces the one in the capture, and `server` its listeners.
pub(crate) fn replay(path: &Path, config: Option<Config>, server: Option<SocketAddr>) -> anyhow::Result<Verdict> {
    let contents = file::read(path)?;
    let header = Header::from_comments(&contents.comments)?;
    let config = match (config, &header) {
        (Some(config), _) => config,
        (None, Some(header)) => header.blueprint.load().map_err(Problems::into_error)?,
        (None, None) => anyhow::bail!("it was not written by Talkburst, so it needs the server's files: add --config"),
    };
    let listeners = match (server, &header) {
        (Some(address), _) => {
            let advertise =
                config.sip.listen.iter().find(|it| it.address == address).map_or(address.ip(), |it| it.advertise);
            [Transport::Udp, Transport::Tcp].map(|transport| Listener { transport, address, advertise }).into()
        }
        (None, Some(header)) => listeners_of(header),
        (None, None) => config.sip.listen.clone(),
    };
    let origin = Instant::now();
    let (unix, captured) = traffic::select(contents.segments, &listeners, header.is_some(), origin)?;
    let zone = match &header {
        Some(header) => TimeZone::fixed(Offset::from_seconds(header.utc_offset_seconds).unwrap_or(Offset::UTC)),
        None => TimeZone::system(),
    };
    let time = Timestamp::from_millisecond(unix.as_millis() as i64).context("its times are out of range")?;
    let call = header.as_ref().and_then(|header| header.call.as_ref());
    let state = call.map(|(began, state)| (origin + Duration::from_millis(*began).saturating_sub(unix), state));

    let mut expected = observe::observe(&captured);
    // A lasting leg may have been sent the end of its last call just before this one.
    let began = state.map_or(origin, |(began, _)| began);
    expected.retain(|step| step.is_inbound || began <= step.at || matches!(step.content, observe::Content::Sip { .. }));
    let script = script::Findings::of(&captured, &expected, header.is_some());
    let setting = run::Setting { config, listeners, origin, time: ZonedDateTime::new(time, zone), state };
    let actual = observe::observe(&run::run(setting, script, &captured));
    let comparison = compare::compare(&expected, &actual, call.is_some());
    let hint = match (&comparison.difference, call, &header) {
        (Some(_), Some(_), _) => {
            "This is one call's capture. If another call had a part in this, capture with mode = \"all\".\n"
        }
        (Some(_), _, None) if !expected.iter().any(|step| step.label == "200 OK (REGISTER)") => {
            "The capture holds no sign-in. It must start before the radios sign in.\n"
        }
        _ => "",
    };
    let report = ladder::report(origin, &expected, &comparison) + hint;
    Ok(Verdict { is_same: comparison.difference.is_none(), report })
}

fn listeners_of(header: &Header) -> Vec<Listener> {
    header.listeners().into_iter().chain(Listener::INNER).collect()
}
