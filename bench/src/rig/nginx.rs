//! nginx, as a video origin and as the cache in front of one.

use std::{fs, net::TcpStream, path::Path, process::Command};

use anyhow::Result;
use epg_cache_arena::shm;
use epg_cache_media::CHUNK_BYTES;
use epg_cache_testkit::{Process, Signal, free_port, wait_until};
use tempfile::TempDir;

/// The space that one key takes in nginx's `keys_zone`.
const KEY_BYTES: u64 = 128;
/// The memory pages that a `keys_zone` uses for its own bookkeeping.
const ZONE_OVERHEAD_BYTES: u64 = 16 << 10;

pub struct Nginx {
    pub address: String,
    _process: Process,
    /// On a RAM-backed file system, because our cache is in memory too.
    folder: TempDir,
}

impl Nginx {
    pub fn origin(root: &Path) -> Result<Self> {
        let server = format!("root {}; expires 1d; access_log sent sent;", root.display());
        Self::start(1, "log_format sent $body_bytes_sent;", &server)
    }

    /// Starts a cache of `bytes` in front of `origin`.
    ///
    /// nginx enforces `max_size` only periodically, which at this speed lets the cache grow to many
    /// times that size. So the limit is a `keys_zone` with room for just enough keys, which holds
    /// at all times.
    pub fn cache(origin: &Self, bytes: u64) -> Result<Self> {
        let zone_bytes = ZONE_OVERHEAD_BYTES + bytes / CHUNK_BYTES * KEY_BYTES;
        let http = format!(
            "proxy_cache_path cache keys_zone=video:{zone_bytes} inactive=1d use_temp_path=off;
            upstream origin {{ server {}; keepalive 64; }}",
            origin.address
        );
        let server = format!(
            "access_log off; location / {{
                slice {CHUNK_BYTES}; proxy_set_header Range $slice_range;
                proxy_cache video; proxy_cache_key $uri$slice_range; proxy_cache_lock on;
                proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection '';
                proxy_buffers 16 32k;
            }}"
        );
        Self::start(2, &http, &server)
    }

    fn start(workers: usize, http: &str, server: &str) -> Result<Self> {
        let (folder, address) =
            (TempDir::new_in(shm::DIRECTORY)?, format!("127.0.0.1:{}", free_port()));
        let user = if rustix::process::geteuid().is_root() { "user root;" } else { "" };
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .join(" ");
        let config = format!(
            "{user} daemon off; worker_processes {workers}; pid pid; error_log stderr emerg;
            events {{ worker_connections 1000; }}
            http {{
                {temporary} sendfile on; tcp_nopush on; keepalive_requests 1000000; {http}
                server {{ listen {address} reuseport backlog=4096; {server} }}
            }}"
        );
        fs::write(folder.path().join("nginx.conf"), config)?;
        let mut command = Command::new("nginx");
        command.env("PATH", "/usr/local/sbin:/usr/sbin:/usr/local/bin:/usr/bin");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let _process = Process::spawn(&mut command).with_stop_signal(Signal::TERM);
        wait_until("nginx", || TcpStream::connect(&address).is_ok());
        Ok(Self { address, _process, folder })
    }

    /// The bytes that an origin has sent in the bodies of its responses.
    pub fn sent_bytes(&self) -> Result<u64> {
        let log = fs::read_to_string(self.folder.path().join("sent"))?;
        Ok(log.lines().map(str::parse::<u64>).sum::<Result<_, _>>()?)
    }

    /// The bytes that a cache holds.
    pub fn held_bytes(&self) -> Result<u64> {
        Ok(fs::read_dir(self.folder.path().join("cache"))?.count() as u64 * CHUNK_BYTES)
    }
}
