//! Hosts in namespaces of their own, on bridges. The server is at 192.0.2.1 on `lan`, and `air` has none.

use std::path::Path;
use std::process::Command;

use crate::capture::Namespace;
use crate::process::Process;
use crate::tools::{TALKBURST, run};

pub(crate) fn ip(mut shell: Command, steps: &str) {
    run(shell.args(["-ec", &Vec::from_iter(steps.split("; ").map(|step| format!("ip {step}"))).join("\n")]));
}

/// Writes the server's `server.pem` and `key.pem`.
pub(crate) fn certify(folder: &Path) {
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=server -keyout key.pem -out server.pem \
                   -addext subjectAltName=IP:192.0.2.1 -addext basicConstraints=CA:FALSE";
    run(Command::new("openssl").args(request.split_whitespace()).current_dir(folder));
}

pub(crate) fn build(inside: &Namespace) {
    // A bridge floods what its own host sends to every port, so the server has a port too.
    for steps in [
        "link add lan type bridge mcast_snooping 0; link set lan up",
        "link add air type bridge mcast_snooping 0; link set air up",
        "link add server type veth peer name eth0; link set server master lan up",
        "address add 192.0.2.1/24 dev eth0; link set eth0 up",
    ] {
        ip(inside.command("sh"), steps);
    }
}

/// At 192.0.2.`number` on `lan`, and 198.51.100.`number` on `air`. Its ports are `NAME-lan` and `NAME-air`.
pub(crate) struct Host<'a> {
    inside: &'a Namespace,
    holder: Process,
}

impl<'a> Host<'a> {
    pub(crate) fn new(inside: &'a Namespace, name: &str, number: u8) -> Self {
        let mut holder = Process::start(inside.command("unshare").args(["-n", "sh", "-c", "echo made; exec cat"]));
        holder.stdout.find("made");
        let (id, host) = (holder.id(), Self { inside, holder });
        for (bridge, network) in [("lan", "192.0.2"), ("air", "198.51.100")] {
            let port = format!("{name}-{bridge}");
            let steps =
                format!("link add {port} type veth peer name {bridge} netns {id}; link set {port} master {bridge} up");
            ip(inside.command("sh"), &steps);
            ip(host.command("sh"), &format!("address add {network}.{number}/24 dev {bridge}; link set {bridge} up"));
        }
        host
    }

    pub(crate) fn talkburst(&self) -> Command {
        self.command(TALKBURST)
    }

    fn command(&self, program: &str) -> Command {
        let mut command = self.inside.command("nsenter");
        command.args(["-n", "-t", &self.holder.id().to_string(), program]);
        command
    }
}
