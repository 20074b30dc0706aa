//! `talkburst demo --off-network`: a crew with no server, on this machine's loopback interface.

use std::net::Ipv4Addr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use keys::{Kms, Purpose};
use radio::{Credentials, Event, Profile};
use service::fleet::Fleet;
use sip::body::OFF_NETWORK_KEY;
use tokio::time::sleep;

use super::actor::{Stage, Way};
use super::narrator::say;
use super::{DOMAIN, FLEET, GROUP, incident, time_up};
use crate::cli::interrupted;
use crate::net::links;
use crate::net::radio::RadioHandle;
use crate::store::now;

const WEEK: u64 = 7 * 24 * 3600;

pub(super) async fn run(seconds: Option<u32>) -> anyhow::Result<ExitCode> {
    let interrupted = interrupted()?;
    let fleet = crate::config::parse_fleet(FLEET).map_err(|problems| anyhow!("{problems}"))?;
    let kms = Kms::new(&rand::random(), &format!("kms.{DOMAIN}"), WEEK)?;
    say("No server is running. Four radios have the keys and the profiles that one would have given them, and talk\n\
         to each other by multicast on the loopback interface, encrypted end to end. Ctrl-C stops them.\n");
    let (stage, show) = Stage::new(Way::Direct(kms.into()), Arc::new(fleet));
    let mut crew = incident::enter(&stage).await?;
    let ending = async {
        tokio::select! {
            () = interrupted => {}
            () = time_up(seconds) => {}
        }
        show.stop();
    };
    tokio::join!(ending, incident::play(&stage, &mut crew));
    // The last frames are still on their way.
    sleep(Duration::from_millis(300)).await;
    drop(crew);
    show.conclude(stage).await
}

pub(super) fn spawn(
    kms: &Kms,
    fleet: &Fleet,
    mut profile: Profile,
    on_event: impl FnMut(Event) + Send + 'static,
) -> anyhow::Result<RadioHandle> {
    let (period, name) = (kms.certificate.period_at(now() / 1000), format!("{GROUP}{OFF_NETWORK_KEY}"));
    profile.credentials = Some(Box::new(Credentials {
        identity: Some(kms.identity(&format!("sip:{}@{DOMAIN}", profile.user), period..=period + 1)?.into()),
        group_keys: [(name.as_str().into(), vec![kms.group_key(&name, Purpose::Group.key_id(1))])].into(),
        off_network: fleet.off_network(&profile.user.as_str().into(), DOMAIN).map(Arc::new),
        ..Credentials::default()
    }));
    let (radio, network) = links::spawn(&[Ipv4Addr::LOCALHOST], false, profile, on_event)?;
    network.tell(Event::ServerLost);
    Ok(radio)
}
