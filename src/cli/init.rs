//! `talkburst init`: writes a first configuration, fleet and certificate.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use rand::distr::{Alphanumeric, SampleString};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair, KeyUsagePurpose};

use crate::config::{DOMAIN_HELP, is_domain};

const CONFIG: &str = "talkburst.toml";
const FLEET: &str = "fleet.toml";
const CERTIFICATE: &str = "certificate.pem";
const KEY: &str = "key.pem";
/// Letters and digits, for 119 bits.
const PASSWORD_LENGTH: usize = 20;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write to, which is created if needed
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// The host part of every user's and group's SIP address
    #[arg(long, default_value = "example.org")]
    domain: String,
}

struct NewFile {
    path: PathBuf,
    text: String,
    is_secret: bool,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let Args { dir, domain } = &args;
    ensure!(is_domain(domain), "{domain:?} is not a host name; {DOMAIN_HELP}");
    let (certificate, key) = self_signed(domain).context("cannot make a certificate")?;
    let config = include_str!("templates/talkburst.toml").replace("{domain}", domain);
    let files =
        [(CONFIG, config, false), (FLEET, fleet(domain), true), (CERTIFICATE, certificate, false), (KEY, key, true)]
            .map(|(name, text, is_secret)| NewFile { path: dir.join(name), text, is_secret });

    let existing: Vec<_> = files
        .iter()
        .filter(|file| file.path.symlink_metadata().is_ok())
        .map(|file| file.path.display().to_string())
        .collect();
    ensure!(
        existing.is_empty(),
        "nothing was written, because it would overwrite {}; name another folder",
        existing.join(", ")
    );
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    write_all_or_none(&files)?;

    for file in &files {
        println!("Wrote {}", file.path.display());
    }
    print_next_steps(&args);
    Ok(ExitCode::SUCCESS)
}

fn fleet(domain: &str) -> String {
    let mut text = include_str!("templates/fleet.toml").replace("{domain}", domain);
    while text.contains("{password}") {
        let password = Alphanumeric.sample_string(&mut rand::rng(), PASSWORD_LENGTH);
        text = text.replacen("{password}", &password, 1);
    }
    text
}

/// A certificate and its key, as PEM.
pub(super) fn self_signed(domain: &str) -> Result<(String, String), rcgen::Error> {
    let mut names = ["localhost", "127.0.0.1", "::1"].map(String::from).to_vec();
    names.retain(|name| name != domain);
    names.insert(0, domain.to_owned());
    let mut params = CertificateParams::new(names)?;
    params.distinguished_name.push(DnType::CommonName, "Talkburst");
    // rustls refuses a CA's certificate as a server's own.
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    let key = KeyPair::generate()?;
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

fn write_all_or_none(files: &[NewFile]) -> anyhow::Result<()> {
    let mut created = Vec::new();
    let result = files.iter().try_for_each(|file| {
        let written = create(file).and_then(|mut handle| {
            created.push(&file.path);
            handle.write_all(file.text.as_bytes())
        });
        written.with_context(|| format!("cannot write {}", file.path.display()))
    });
    if result.is_err() {
        for path in created {
            // The first error is the one to report.
            let _ = fs::remove_file(path);
        }
    }
    result
}

fn create(file: &NewFile) -> io::Result<fs::File> {
    let mut options = OpenOptions::new();
    if file.is_secret {
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    }
    options.write(true).create_new(true).open(&file.path)
}

fn print_next_steps(Args { dir, domain }: &Args) {
    let [config, fleet, certificate] = [CONFIG, FLEET, CERTIFICATE].map(|name| shell_word(&dir.join(name)));
    println!(
        "
Start the server:
  talkburst serve --config {config}

Then start a radio in another terminal, with the user's password from {fleet}:
  TALKBURST_PASSWORD=... talkburst radio --user engine-1 --group operations \\
    --server tls://127.0.0.1:5061 --ca {certificate} --domain {domain}

Start a second one as ladder-2 to hear it. For an end-to-end group, a radio needs
--url http://127.0.0.1:8080 in place of the second line."
    );
}

/// A path that can be pasted into a shell.
fn shell_word(path: &Path) -> String {
    let text = path.display().to_string();
    if text.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        text
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
