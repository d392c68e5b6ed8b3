//! Shared helpers for the system tests: a daemon in a process of its own, clients for it, and test
//! data. A daemon is stopped when its [`Daemon`] is dropped.

use std::{
    convert::Infallible,
    env,
    ffi::OsStr,
    io::Write,
    path::PathBuf,
    process::{Command, Output, Stdio},
    thread,
    time::Duration,
};

use bytes::Bytes;
use epg_cache_client::{Key, Options, Status, blocking::Client};
use epg_cache_proto::{self as proto, cache_client::CacheClient};
pub use epg_cache_testkit::{Process, Signal, TIMEOUT, http_get, wait_for, wait_until};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};

pub const BINARY: &str = env!("CARGO_BIN_EXE_epg-cache");
const WORKER_VARIABLE: &str = "EPG_TEST_WORKER_FOR";

pub fn epg_cache(args: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(args).env_clear();
    command
}

pub struct Daemon {
    pub process: Process,
    pub address: String,
    pub folder: TempDir,
    /// The daemon's extra flags, kept for a restart. They do not include `--memory`.
    flags: Vec<String>,
}

impl Daemon {
    /// Starts a daemon on a Unix socket, so that a restart finds its address free.
    pub fn start(memory: &str) -> Self {
        Self::start_with(memory, &[])
    }

    pub fn start_with(memory: &str, args: &[&str]) -> Self {
        Self::start_program(BINARY, memory, args)
    }

    /// Starts another build of the daemon. A restart uses this one.
    pub fn start_program(program: &str, memory: &str, args: &[&str]) -> Self {
        let folder = TempDir::new().unwrap();
        let address = format!("unix:{}/cache.sock", folder.path().display());
        let flags = args.iter().map(ToString::to_string).collect();
        Self { process: serve(program, &address, memory, args).0, address, folder, flags }
    }

    pub fn start_on_tcp(memory: &str) -> Self {
        let (process, address) = serve(BINARY, "127.0.0.1:0", memory, &[""; 0]);
        Self { process, address, folder: TempDir::new().unwrap(), flags: Vec::new() }
    }

    pub fn kill_and_restart(&mut self, memory: &str) {
        self.process.kill();
        self.restart(memory);
    }

    /// Stops the daemon cleanly.
    pub fn stop(&mut self) {
        self.process.signal(Signal::TERM);
        assert!(self.process.wait().success());
    }

    pub fn restart(&mut self, memory: &str) {
        self.process = serve(BINARY, &self.address, memory, &self.flags).0;
    }

    pub fn client(&self) -> Client {
        connect(&self.address, true)
    }

    /// Two clients: the first reads directly, and the second asks the daemon, as if it were on
    /// another host.
    pub fn clients(&self) -> [Client; 2] {
        [true, false].map(|direct| connect(&self.address, direct))
    }

    pub async fn channel(&self) -> Channel {
        let scheme = if self.address.starts_with("unix:") { "" } else { "http://" };
        Endpoint::from_shared(format!("{scheme}{}", self.address)).unwrap().connect().await.unwrap()
    }

    /// A plain gRPC client, like one that another language would generate from `cache.proto`.
    pub async fn stub(&self) -> CacheClient<Channel> {
        CacheClient::new(self.channel().await)
    }

    /// The paths of the daemon's main segment and its hint segment.
    pub fn segments(&self) -> [PathBuf; 2] {
        let maps = std::fs::read_to_string(format!("/proc/{}/maps", self.process.id())).unwrap();
        let hints = maps.split_whitespace().find(|word| word.ends_with(".hints")).unwrap();
        [hints.trim_end_matches(".hints").into(), hints.into()]
    }

    /// The daemon's peak resident memory.
    pub fn peak_mib(&self) -> usize {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let kib = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
        kib.parse::<usize>().unwrap() / 1024
    }

    pub fn run(&self, args: &[&str], input: &[u8]) -> Output {
        let mut command = epg_cache(args);
        command.env("EPG_CACHE_SERVER", &self.address);
        let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = piped.spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        child.wait_with_output().unwrap()
    }

    /// Builds a command that runs the calling test again in a new process. In that process,
    /// [`worker_address`] returns this daemon's address.
    pub fn worker_command(&self) -> Command {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args([
            thread::current().name().unwrap(),
            "--exact",
            "--include-ignored",
            "--nocapture",
        ]);
        command.env(WORKER_VARIABLE, &self.address);
        command
    }

    pub fn worker(&self) -> Process {
        Process::spawn(&mut self.worker_command())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if !self.process.is_running() {
            epg_cache_arena::shm::remove_abandoned().unwrap();
        }
    }
}

fn serve(
    program: &str,
    address: &str,
    memory: &str,
    flags: &[impl AsRef<OsStr>],
) -> (Process, String) {
    let mut command = Command::new(program);
    command.env_clear().args(["serve", "--listen", address, "--memory", memory]);
    let mut process = Process::spawn(command.args(flags).env("EPG_CACHE_HTTP", "off"));
    let address = process.wait_for_line("listening on ");
    (process, address)
}

/// The daemon's address if [`Daemon::worker_command`] started this process, and otherwise `None`.
pub fn worker_address() -> Option<String> {
    env::var(WORKER_VARIABLE).ok()
}

/// Client options with timeouts that even a busy machine does not reach. A test that relies on one
/// of them running out therefore hangs and fails.
pub fn long_timeouts() -> Options {
    Options::default().timeout(TIMEOUT).admin_timeout(TIMEOUT).lease(TIMEOUT).wait(TIMEOUT)
}

pub fn connect(address: &str, direct: bool) -> Client {
    let client = Client::connect_with(address, long_timeouts().direct(direct)).unwrap();
    wait_until("a connection", || match client.status() {
        Status::Direct => true,
        Status::Remote(_) => !direct,
        _ => false,
    });
    client
}

pub fn key(params: &str) -> Key {
    Key::new(1, 2, params)
}

pub fn wire_key(params: impl Into<Bytes>) -> Option<proto::Key> {
    Some(proto::Key { page_id: 1, func_id: 2, params: params.into() })
}

pub fn wire_get(params: &'static str) -> proto::GetRequest {
    proto::GetRequest { key: wire_key(params), ..Default::default() }
}

pub fn wire_put(params: &'static str, value: impl Into<Bytes>) -> proto::PutRequest {
    proto::PutRequest { key: wire_key(params), value: value.into(), ..Default::default() }
}

/// A loader's successful result, with the error type filled in.
pub fn loaded<V>(value: V) -> Result<V, Infallible> {
    Ok(value)
}

pub fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

/// Pseudo-random bytes, so that a comparison detects any part that was shifted or swapped.
pub fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> =
        (0..65_521u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

/// Fails if the work takes half as long as the timeouts of [`long_timeouts`], as it would if it had
/// waited for a lease or a wait to time out.
pub fn assert_no_timeout<T>(work: impl FnOnce() -> T) -> T {
    let (start, result) = (std::time::Instant::now(), work());
    assert!(start.elapsed() < TIMEOUT / 2, "a timeout was waited out");
    result
}

/// Generates three files, as pairs of name and PEM text: a CA's certificate `NAME.ca`, a
/// certificate `NAME.crt` that this CA has issued for `localhost`, and its key `NAME.key`.
pub fn certificates(name: &str) -> [(String, String); 3] {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate =
        CertificateParams::new(["localhost".into()]).unwrap().signed_by(&key, &authority).unwrap();
    [("ca", authority.pem()), ("crt", certificate.pem()), ("key", key.serialize_pem())]
        .map(|(extension, pem)| (format!("{name}.{extension}"), pem))
}

/// Starts a daemon that is expected to fail, and returns its exit code and its output.
pub fn failed_start(flags: &[&str]) -> (Option<i32>, String) {
    let mut command = epg_cache(&["serve", "--memory=4M", "--http=off", "--listen=127.0.0.1:0"]);
    let mut daemon = Process::spawn(command.args(flags));
    (daemon.wait().code(), daemon.log())
}

/// A short pause, for when a test has no event that it could wait for.
pub const MOMENT: Duration = Duration::from_millis(200);
