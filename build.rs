//! Bundles the console with Node.js. Without it the program still builds, and its page says what is missing.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

const PACKAGE: [&str; 2] = ["package.json", "package-lock.json"];
const BUNDLE: [&str; 2] = ["main.js", "main.css"];

fn main() -> io::Result<()> {
    for watched in PACKAGE.iter().chain(&["src", "bundle.sh"]) {
        println!("cargo::rerun-if-changed=console/{watched}");
    }
    let work = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    let out = work.join("console");
    fs::create_dir_all(&out)?;
    let build = bundle(&work, &out).or_else(|error| {
        println!("cargo::warning=the console is left out, since it needs Node.js and npm: {error}");
        // A file that never exists makes cargo try again at the next build.
        println!("cargo::rerun-if-changed={}", work.join("absent").display());
        BUNDLE.iter().try_for_each(|name| fs::write(out.join(name), "")).map(|()| String::new())
    })?;
    println!("cargo::rustc-env=CONSOLE_BUILD={build}");
    Ok(())
}

/// Returns a hash of the bundle. The packages go to `work`, because the source may be read-only.
fn bundle(work: &Path, out: &Path) -> io::Result<String> {
    let (lock, installed) = (fs::read("console/package-lock.json")?, work.join("installed.json"));
    if fs::read(&installed).ok().as_ref() != Some(&lock) {
        PACKAGE.iter().try_for_each(|name| fs::copy(Path::new("console").join(name), work.join(name)).map(drop))?;
        run(Command::new("npm")
            .args(["ci", "--omit=dev", "--ignore-scripts", "--no-audit", "--no-fund"])
            .current_dir(work))?;
        fs::write(installed, lock)?;
    }
    run(Command::new("sh").arg("bundle.sh").arg(work.join("node_modules")).arg(out).current_dir("console"))?;
    let mut hasher = DefaultHasher::new();
    BUNDLE.iter().try_for_each(|name| fs::read(out.join(name)).map(|bytes| bytes.hash(&mut hasher)))?;
    Ok(format!("{:016x}", hasher.finish()))
}

fn run(command: &mut Command) -> io::Result<()> {
    let name = command.get_program().display().to_string();
    let output = command.output().map_err(|error| io::Error::other(format!("cannot run {name}: {error}")))?;
    let complaint = String::from_utf8_lossy(&output.stderr).replace('\n', " ");
    output.status.success().then_some(()).ok_or_else(|| io::Error::other(format!("{name} failed: {complaint:.400}")))
}
