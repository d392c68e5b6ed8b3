//! Finds the server that has the log: the one in the URL, or the one that the witnesses name.

use std::sync::Arc;

use futures_util::future::select_ok;
use parking_lot::Mutex;
use redis::{InfoDict, cmd};

use super::{
    link::{Dialer, Link},
    url::{Host, Log},
    witnesses::{Node, Question, Witnesses, slot_ranges},
};
use crate::feed::Fault;

/// Of a Cluster's nodes. More would cost more with every heartbeat, and be no surer.
const MAX_WITNESSES: usize = 7;

pub struct Primary {
    pub link: Link,
    pub host: Host,
    /// With what they called it. A single Redis has none.
    witnesses: Option<(Witnesses, Node)>,
}

impl Primary {
    /// Fails unless most witnesses, asked after this call began, still name this server.
    pub async fn confirm(&self) -> Result<(), Fault> {
        let Some((witnesses, known)) = &self.witnesses else { return Ok(()) };
        match witnesses.ask().await? {
            named if named.id == known.id => Ok(()),
            named => Err(Fault::Passing(format!("the primary is now {}", named.host))),
        }
    }
}

#[derive(Default)]
pub struct Finder {
    /// A Cluster's witnesses at the last look, through which it is found if the URL's hosts are down.
    discovered: Mutex<Vec<Host>>,
}

impl Finder {
    pub async fn find(&self, log: &Log, dialer: &Dialer) -> Result<Arc<Primary>, Fault> {
        let (hosts, question) = match &log.sentinels {
            Some(it) => (log.hosts.clone(), Question::Master(it.master.clone(), it.login.clone())),
            None => {
                let (host, link, info) = self.first_to_answer(log, dialer).await?;
                if info.get("cluster_enabled") != Some(1) {
                    return single(log, host, link, &info).map(Arc::new);
                }
                self.survey_cluster(log, &host, &link).await?
            }
        };
        let witnesses = Witnesses::call(hosts, &question, dialer);
        let named = witnesses.ask().await?;
        let (link, host) = (dialer.open(&named.host).await?, named.host.clone());
        Ok(Arc::new(Primary { link, host, witnesses: Some((witnesses, named)) }))
    }

    async fn first_to_answer(
        &self,
        log: &Log,
        dialer: &Dialer,
    ) -> Result<(Host, Link, InfoDict), Fault> {
        let mut hosts = self.discovered.lock().clone();
        hosts.retain(|it| !log.hosts.contains(it));
        let attempts = log.hosts.iter().cloned().chain(hosts).map(|host| {
            Box::pin(async move {
                let link = dialer.open(&host).await?;
                let info = link.ask(&cmd("INFO")).await.map_err(|it| Fault::from(it).at(&host))?;
                Ok((host, link, info))
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }

    /// Every member takes the nodes with the lowest ids, so that their majorities overlap.
    async fn survey_cluster(
        &self,
        log: &Log,
        host: &Host,
        link: &Link,
    ) -> Result<(Vec<Host>, Question), Fault> {
        let slot = link.ask(cmd("CLUSTER").arg("KEYSLOT").arg(log.key("log"))).await?;
        let mut nodes: Vec<_> =
            slot_ranges(link, host).await?.into_iter().flat_map(|(_, nodes)| nodes).collect();
        nodes.sort_by(|one, other| one.id.cmp(&other.id));
        nodes.dedup_by(|one, other| one.id == other.id);
        let hosts = Vec::from_iter(nodes.into_iter().take(MAX_WITNESSES).map(|it| it.host));
        if hosts.is_empty() {
            return Err(Fault::Passing("no node of the Cluster has a slot".into()).at(host));
        }
        self.discovered.lock().clone_from(&hosts);
        Ok((hosts, Question::Slot(slot)))
    }
}

fn single(log: &Log, host: Host, link: Link, info: &InfoDict) -> Result<Primary, Fault> {
    let reason = match info.get::<String>("role").as_deref() {
        _ if info.contains_key(&"sentinel_masters") => {
            "it is a sentinel; write redis+sentinel://HOST:PORT/MASTER"
        }
        // Members could choose different ones, and never hear from each other.
        _ if log.hosts != [host.clone()] => {
            "it is in no Cluster; name one host, or the sentinels with redis+sentinel://"
        }
        Some("master") => return Ok(Primary { link, host, witnesses: None }),
        _ => "it is a replica; name the primary, or the sentinels with redis+sentinel://",
    };
    Err(Fault::SetUp(reason.into()).at(&host))
}
