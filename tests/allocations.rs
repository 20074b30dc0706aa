//! Forwarding speech allocates next to nothing. The server runs in this process, which has no other test.

#[path = "common/process.rs"]
mod process;

use std::alloc::System;
use std::fs;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use talkburst::net::Server;

use process::{Process, talkburst};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CONFIG: &str = "domain = 'example.org'\nsip.listen = ['udp://127.0.0.1:0']\nhttp.listen = '127.0.0.1:0'\n\
    media.threads = 2\ncapacity.max_load = 100";
const SECONDS: usize = 3;

/// Over a whole talkburst, with its floor control, its RTCP and every thread of the server.
async fn allocations_per_packet(groups: usize, listeners: usize) -> f64 {
    let bench = |more: &[&str]| {
        let mut command = talkburst();
        let work = format!("bench --groups {groups} --listeners {listeners} --seconds {SECONDS} --rounds 4");
        command.args(work.split(' ')).args(more).env("TALKBURST_PASSWORD", "a shared secret");
        command
    };
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("talkburst.toml"), CONFIG).unwrap();
    fs::write(folder.path().join("fleet.toml"), bench(&["--print-fleet"]).output().unwrap().stdout).unwrap();
    let (server, _events) =
        Server::start(talkburst::config::load(&folder.path().join("talkburst.toml")).unwrap()).unwrap();
    let mut radios = Process::start(&mut bench(&["--server", &format!("udp://{}", server.sip[0].address)]));
    let counts = [1, 2, 3, 4].map(|round| {
        radios.stderr.find(&format!("round {round} of"));
        ALLOCATOR.stats().allocations + ALLOCATOR.stats().reallocations
    });
    assert!(radios.wait().success());
    server.stop().await;
    // A stall of the machine makes buffers grow once. What a packet costs shows in every round.
    let least = counts.windows(2).map(|pair| pair[1] - pair[0]).min().unwrap();
    least as f64 / (groups * listeners * SECONDS * 50) as f64
}

#[tokio::test(flavor = "multi_thread")]
async fn a_forwarded_packet_costs_no_allocation_of_its_own() {
    let (small, spread) = (allocations_per_packet(10, 9).await, allocations_per_packet(1, 300).await);
    assert!(small < 0.004 && spread < 0.001, "{small} in small groups, and {spread} in one that is spread");
}
