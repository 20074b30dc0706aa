//! A server that can be stopped and started again on the same ports, and a client for its API.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::postgres::Postgres;
use crate::process::{Process, talkburst};

pub(crate) const ADMIN: &str = "the-first-token-of-the-tests";
pub(crate) const FLEET: &str = include_str!("fleet.toml");

pub(crate) enum Engine {
    Sqlite,
    Postgres(Postgres),
}

pub(crate) struct Site {
    process: Option<Process>,
    pub engine: Engine,
    folder: TempDir,
    /// More of the configuration, as dotted keys.
    pub settings: String,
    pub sip: SocketAddr,
    pub api: Api,
}

#[derive(Clone)]
pub(crate) struct Api {
    pub address: SocketAddr,
    pub token: String,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub status: u16,
    pub head: String,
    pub body: Vec<u8>,
}

impl Site {
    pub(crate) fn start(engine: Engine) -> Self {
        let mut site = Self::new(engine, "");
        site.serve();
        site
    }

    pub(crate) fn new(engine: Engine, settings: &str) -> Self {
        // On an address of its own, no other test can take its ports while it is down.
        let any = SocketAddr::from(([127, 77, rand::random_range(1..255), rand::random_range(1..255)], 0));
        let any = if cfg!(target_os = "linux") { any } else { SocketAddr::from(([127, 0, 0, 1], 0)) };
        let (api, folder) = (Api { address: any, token: ADMIN.into() }, TempDir::new().unwrap());
        let site = Self { process: None, engine, folder, settings: settings.into(), sip: any, api };
        site.write("fleet.toml", FLEET);
        site.configure();
        site
    }

    pub(crate) fn configure(&self) {
        let storage = if let Engine::Postgres(server) = &self.engine {
            format!("storage.url = '{}'", server.url())
        } else {
            String::new()
        };
        let listeners = format!("sip.listen = ['udp://{}']\nhttp.listen = '{}'", self.sip, self.api.address);
        self.write(
            "talkburst.toml",
            format!(
                "domain = 'example.org'\nmedia.port_sets = 8\ncapacity.max_load = 100\n{listeners}\n{storage}\n{}",
                self.settings
            ),
        );
    }

    pub(crate) fn serve(&mut self) {
        self.serve_by(&mut self.command("serve --config talkburst.toml"));
    }

    pub(crate) fn serve_by(&mut self, command: &mut Command) {
        self.configure();
        let log = &mut self.process.insert(Process::start(command)).stderr;
        let mut address = |scheme: &str| {
            log.find(&format!("listening on {scheme}"))
                .split("://")
                .nth(1)
                .unwrap()
                .trim_end_matches(['"', '}'])
                .parse()
                .unwrap()
        };
        (self.sip, self.api.address) = (address("udp"), address("http"));
        log.find("ready");
        self.configure();
    }

    pub(crate) fn server(&mut self) -> &mut Process {
        self.process.as_mut().expect("the server runs")
    }

    /// Returns its log.
    pub(crate) fn stop(&mut self, signal: Signal) -> String {
        let mut process = self.process.take().expect("the server runs");
        process.signal(signal);
        assert!(process.wait().success() || signal == Signal::KILL);
        process.stderr.seen.join("\n")
    }

    pub(crate) fn restart(&mut self, signal: Signal) {
        self.stop(signal);
        self.serve();
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(crate) fn command(&self, arguments: &str) -> Command {
        let mut command = talkburst();
        command.args(arguments.split(' ')).current_dir(self.folder.path()).env("TALKBURST_ADMIN_TOKEN", ADMIN);
        command.env("TALKBURST_URL", format!("http://{}", self.api.address)).env_remove("TALKBURST_TOKEN");
        command
    }

    /// Its standard output, or if it fails all that it wrote.
    pub(crate) fn run(&self, arguments: &str) -> Result<String, String> {
        let output = self.command(arguments).output().unwrap();
        let [out, errors] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() { Ok(out) } else { Err(out + &errors) }
    }

    pub(crate) fn token(&self, id: &str, options: &str) -> Api {
        Api { token: self.run(&format!("token create {id} {options}")).unwrap().trim().into(), ..self.api.clone() }
    }

    /// Behind the server's back. `part` is "fleet" or "records".
    pub(crate) fn sql(&self, part: &str, statements: &str) {
        let url = match &self.engine {
            Engine::Sqlite => format!("sqlite://{}", self.path(&format!("data/{part}.db")).display()),
            Engine::Postgres(server) => server.url(),
        };
        sqlx::any::install_default_drivers();
        crate::handset::RUNTIME.block_on(async {
            let mut connection = <sqlx::AnyConnection as sqlx::Connection>::connect(&url).await.unwrap();
            sqlx::raw_sql(sqlx::AssertSqlSafe(statements)).execute(&mut connection).await.unwrap();
            sqlx::Connection::close(connection).await.unwrap();
        });
    }
}

impl Api {
    /// `line` is the method and the path, which starts at /api/v1/ unless it starts with a slash.
    pub(crate) fn open(
        &self,
        line: &str,
        headers: &str,
        body: &[u8],
    ) -> std::io::Result<(Reply, BufReader<TcpStream>)> {
        let ((method, path), mut stream) = (line.split_once(' ').unwrap(), TcpStream::connect(self.address)?);
        stream.set_read_timeout(Some(Duration::from_secs(120)))?;
        let prefix = if path.starts_with('/') { "" } else { "/api/v1/" };
        let token =
            if self.token.is_empty() { String::new() } else { format!("Authorization: Bearer {}\r\n", self.token) };
        let head =
            format!("{method} {prefix}{path} HTTP/1.0\r\n{token}{headers}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), body].concat())?;
        let (mut reader, mut head) = (BufReader::new(stream), String::new());
        while reader.read_line(&mut head)? > 2 {}
        let status =
            head.split(' ').nth(1).and_then(|status| status.parse().ok()).ok_or(std::io::ErrorKind::UnexpectedEof)?;
        Ok((Reply { status, head, body: Vec::new() }, reader))
    }

    pub(crate) fn send(&self, line: &str, headers: &str, body: impl AsRef<[u8]>) -> Reply {
        let (mut reply, mut reader) = self.open(line, headers, body.as_ref()).unwrap();
        reader.read_to_end(&mut reply.body).unwrap();
        reply
    }

    pub(crate) fn call(&self, line: &str, body: Value) -> Reply {
        self.send(line, "", if body.is_null() { String::new() } else { body.to_string() })
    }

    #[track_caller]
    pub(crate) fn must(&self, line: &str, body: Value) -> Value {
        let reply = self.call(line, body);
        assert!(reply.status < 300, "{line}: {}", reply.text());
        reply.json()
    }

    #[track_caller]
    pub(crate) fn get(&self, path: &str) -> Value {
        self.must(&format!("GET {path}"), json!(null))
    }

    pub(crate) fn status_of(&self, line: &str) -> u16 {
        self.call(line, json!(null)).status
    }

    #[track_caller]
    pub(crate) fn items(&self, path: &str) -> Vec<Value> {
        self.get(path)["items"].as_array().unwrap().clone()
    }

    /// One field of each item, with spaces between them.
    #[track_caller]
    pub(crate) fn each(&self, path: &str, field: &str) -> String {
        Vec::from_iter(self.items(path).iter().map(|item| item[field].to_string().replace('"', ""))).join(" ")
    }

    pub(crate) fn metric(&self, name: &str) -> f64 {
        let page = self.send("GET /metrics", "", "").text();
        page.lines().find_map(|line| line.strip_prefix(&format!("talkburst_{name} "))).expect(name).parse().unwrap()
    }
}

impl Reply {
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_default()
    }

    pub(crate) fn header(&self, name: &str) -> &str {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")).unwrap_or_default()
    }
}

/// The next event of a stream that has this type: its ID and its data.
pub(crate) fn next_event(stream: &mut BufReader<TcpStream>, kind: &str) -> (String, Value) {
    let (mut id, deadline) = (String::new(), Instant::now() + Duration::from_secs(60));
    for line in stream.lines().map(Result::unwrap) {
        assert!(Instant::now() < deadline, "the stream goes on without {kind}");
        line.strip_prefix("id: ").into_iter().for_each(|text| id = text.into());
        let data = line.strip_prefix("data: ").map(|data| serde_json::from_str::<Value>(data).unwrap());
        if let Some(data) = data.filter(|data| kind.is_empty() || data["type"] == kind) {
            return (id, data);
        }
    }
    panic!("the stream ended without {kind}")
}

/// Only a test that fails waits until the end.
#[track_caller]
pub(crate) fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came true");
        std::thread::sleep(Duration::from_millis(50));
    }
}
