//! Three real radios on IPv6 contend for the floor, and tshark reads the server's own capture of it.

use std::collections::BTreeSet;

use crate::capture::Capture;
use crate::site;
use crate::softphones::{radio, radio_talks};

const CONFIG: &str = "sip.listen = ['udp://[::1]:5060', 'tcp://[::1]:5060']";
const FLEET: &str = r#"
user = [{ id = "ann", password = "p" }, { id = "ben", password = "p" }, { id = "cat", password = "p" }]
group = [{ id = "ops", members = ["ann", "ben", "cat"], queue_depth = 1 }]
"#;

#[test]
fn the_servers_own_capture_has_the_sip_that_was_on_the_wire() {
    let captures = site::record("floor-queue", CONFIG, FLEET, |site| {
        let [mut ben, mut cat] = ["--user ben --server tcp://[::1]", "--user cat --server udp://[::1]"]
            .map(|options| site.affiliated(options));
        let mut ann = radio(site, "--server udp://[::1]");
        radio_talks(&mut ann);
        ann.tell("press", "floor_granted");
        ben.tell("press", "floor_queued");
        cat.tell("press", "floor_denied");
        ann.0.write_line("release");
        ben.next("floor_granted");
        ben.tell("release", "floor_idle");
        [ann, ben, cat].into_iter().for_each(site::Radio::quit);
    });
    let Some(captures) = captures else { return };
    let fields = ["ipv6.src", "udp.srcport", "tcp.srcport", "sip.Call-ID", "sip.CSeq", "sip.Status-Code"];
    let messages = |capture: &Capture| {
        let columns = fields.map(|field| capture.rows("sip", &[field]));
        BTreeSet::from_iter(columns.concat().iter().flat_map(|row| row.split(',')).map(str::to_owned))
    };
    let on_the_wire = messages(&captures.wire);
    assert!(on_the_wire.len() > 20, "{on_the_wire:#?}");
    assert_eq!(messages(&captures.own), on_the_wire);
    captures.own.assert_has("rtp");
}
