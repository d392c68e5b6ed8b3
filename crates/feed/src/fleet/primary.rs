//! Finds the server that has the log: the one in the URL, or the one that the witnesses name.

use futures_util::future::select_ok;
use parking_lot::Mutex;
use redis::{InfoDict, cmd};

use super::{
    connection::{Dialer, Link, role},
    quorum::{Node, Question, Witnesses, slot_ranges},
    url::{Host, Log},
};
use crate::FeedError;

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
    pub async fn confirm(&self) -> Result<(), FeedError> {
        let Some((witnesses, known)) = &self.witnesses else { return Ok(()) };
        match witnesses.ask().await? {
            named if named.id == known.id => Ok(()),
            named => Err(FeedError::Transient(format!("the primary is now {}", named.host))),
        }
    }
}

#[derive(Default)]
pub struct Finder {
    /// A Cluster's witnesses at the last look, through which it is found if the URL's hosts are down.
    discovered: Mutex<Vec<Node>>,
}

/// What a server that is no sentinel leads to.
enum Lead {
    Single(Primary),
    /// Its witnesses, and the slot of the log.
    Cluster(Vec<Node>, u16),
}

impl Finder {
    pub async fn find(&self, log: &Log, dialer: &Dialer) -> Result<Primary, FeedError> {
        let (hosts, question) = match &log.sentinels {
            Some(it) => (log.hosts.clone(), Question::Master(it.master.clone(), it.login.clone())),
            None => match self.first_lead(log, dialer).await? {
                Lead::Single(primary) => return Ok(primary),
                Lead::Cluster(nodes, slot) => {
                    self.discovered.lock().clone_from(&nodes);
                    (nodes.into_iter().map(|it| it.host).collect(), Question::Slot(slot))
                }
            },
        };
        let witnesses = Witnesses::call(hosts, &question, dialer);
        let named = witnesses.ask().await?;
        let (link, host) = (dialer.open(&named.host).await?, named.host.clone());
        Ok(Primary { link, host, witnesses: Some((witnesses, named)) })
    }

    async fn first_lead(&self, log: &Log, dialer: &Dialer) -> Result<Lead, FeedError> {
        let known = &self.discovered.lock().clone();
        let remembered = known.iter().map(|it| &it.host).filter(|it| !log.hosts.contains(it));
        let is_known = |node: &Node| known.iter().any(|it| it.id == node.id);
        let attempts = log.hosts.iter().chain(remembered).map(|host| {
            Box::pin(async move {
                let link = dialer.open(host).await?;
                match follow(log, host, link).await.map_err(|it| it.at(host))? {
                    lead if log.hosts.contains(host) => Ok(lead),
                    // Its address may have passed to another Cluster's node.
                    Lead::Cluster(nodes, slot) if nodes.iter().any(is_known) => {
                        Ok(Lead::Cluster(nodes, slot))
                    }
                    _ => Err(FeedError::Transient("it has left the Cluster".into()).at(host)),
                }
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }
}

async fn follow(log: &Log, host: &Host, link: Link) -> Result<Lead, FeedError> {
    let info: InfoDict = link.explain(async { Ok(link.ask(&cmd("INFO")).await?) }).await?;
    if info.get("cluster_enabled") != Some(1) {
        return single(log, host.clone(), link, &info).map(Lead::Single);
    }
    let serving = Vec::from_iter(slot_ranges(&link, host).await?.into_iter().flat_map(|it| it.1));
    if serving.is_empty() {
        return Err(FeedError::Transient("no node of its Cluster has a slot".into()));
    }
    let all: String = link.ask(cmd("CLUSTER").arg("NODES")).await?;
    let slot = link.ask(cmd("CLUSTER").arg("KEYSLOT").arg(log.key("log"))).await?;
    Ok(Lead::Cluster(choose_witnesses(&all, &serving), slot))
}

/// The nodes with the lowest ids, failed ones too: members on the two sides of a partition must choose
/// the same, so that their majorities overlap. Those that serve have the addresses meant for clients.
fn choose_witnesses(cluster_nodes: &str, serving: &[Node]) -> Vec<Node> {
    let node = |line: &str| {
        let mut words = line.split(' ');
        let (id, address, flags) = (words.next()?, words.next()?, words.next()?);
        if let Some(node) = serving.iter().find(|it| it.id == id) {
            return Some(node.clone());
        }
        let (name, port) = address.split('@').next()?.rsplit_once(':')?;
        let host = Host { name: name.into(), port: port.parse().ok()? };
        (!name.is_empty() && !flags.contains("handshake")).then(|| Node { id: id.into(), host })
    };
    let mut nodes = Vec::from_iter(cluster_nodes.lines().filter_map(node));
    nodes.sort_by(|one, other| one.id.cmp(&other.id));
    nodes.truncate(MAX_WITNESSES);
    nodes
}

fn single(log: &Log, host: Host, link: Link, info: &InfoDict) -> Result<Primary, FeedError> {
    let reason = if info.contains_key(&"sentinel_masters") {
        "it is a sentinel; write redis+sentinel://HOST:PORT/MASTER"
    } else if log.hosts != [host.clone()] {
        // Members could choose different ones, and never hear from each other.
        "it is in no Cluster; name one host, or the sentinels with redis+sentinel://"
    } else if role(info)? != "master" {
        "it is a replica; name the primary, or the sentinels with redis+sentinel://"
    } else {
        return Ok(Primary { link, host, witnesses: None });
    };
    Err(FeedError::Config(reason.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_node_is_a_witness_and_a_stranger_is_none() {
        let listed = "c 10.0.0.3:7@17 myself,master - 0 0 1 connected 0-16383\n\
            a ::1:8@18,name slave,fail c 0 0 1 disconnected\n\
            b 10.0.0.2:9@19 handshake - 0 0 0 connected\n\
            d :0@0 master,noaddr - 0 0 0 disconnected\n";
        let serving = Node { id: "c".into(), host: Host { name: "redis-c".into(), port: 7 } };
        let chosen = choose_witnesses(listed, &[serving]);
        assert_eq!(
            Vec::from_iter(chosen.iter().map(|it| it.host.to_string())),
            ["[::1]:8", "redis-c:7"]
        );
    }
}
