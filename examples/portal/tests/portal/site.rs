//! A running portal with a daemon of its own.

use epg_cache::{
    config::{Http, Options, Size},
    server::Daemon,
};
use epg_cache_client::{Usage, blocking::Client};
use epg_cache_testkit::{Process, http_get, wait_for};

use super::*;

pub struct Site {
    _process: Process,
    pub address: String,
    pub cache: Client,
    pub daemon: Option<Daemon>,
}

impl Site {
    pub fn start(portal: &Portal) -> Self {
        Self::following(portal, None)
    }

    pub fn following(portal: &Portal, url: Option<&str>) -> Self {
        Self::with_flags(portal, url, &[])
    }

    pub fn with_flags(portal: &Portal, url: Option<&str>, flags: &[&str]) -> Self {
        let database = url.map(|url| url.parse().unwrap());
        Self::with_options(portal, Options { database, ..Options::default() }, flags)
    }

    pub fn with_options(portal: &Portal, options: Options, flags: &[&str]) -> Self {
        let (memory, listen) = (Some(Size(4 << 20)), vec!["127.0.0.1:0".parse().unwrap()]);
        let daemon =
            Daemon::start(Options { memory, listen, http: Some(Http::Off), ..options }).unwrap();
        let server = daemon.addresses()[0].to_string();
        let mut process = Process::spawn(portal.command("serve").args(flags).args([
            "--listen=127.0.0.1:0",
            "--timeout=60s",
            "--server",
            &server,
        ]));
        let address = process.wait_for_line("listening on http://");
        Self {
            _process: process,
            address,
            cache: Client::connect(&server).unwrap(),
            daemon: Some(daemon),
        }
    }

    /// Waits until the daemon has counted this many puts, and returns its counters. The portal
    /// responds without waiting for its puts.
    pub fn usage_after_puts(&self, puts: u64) -> Usage {
        wait_for("the puts", || {
            Some(self.cache.stats().unwrap().total).filter(|usage| usage.puts >= puts)
        })
    }

    pub fn get(&self, query: &str) -> String {
        http_get(&self.address, &format!("/?{query}"))
    }
}

/// The query of the last link with this text, ready for [`Site::get`].
#[track_caller]
pub fn link(page: &str, text: &str) -> String {
    let links = page.split("<a ").skip(1).map(|rest| rest.split_once("</a>").unwrap().0);
    let link = links.filter(|link| link.contains(text)).last().expect("a link with that text");
    let target = link.split("href=\"").nth(1).expect("a link that leads somewhere");
    target.split('"').next().unwrap().trim_start_matches('?').replace("&amp;", "&")
}

/// The times along the top of the grid.
pub fn axis(page: &str) -> Vec<&str> {
    let times = page.split("class=\"times\"").nth(1).unwrap().split("</div>").next().unwrap();
    times.split("<span>").skip(1).map(|label| &label[..5]).collect()
}
