//! Finds the primary, which is the server that has the log.
//!
//! With a single Redis, that is the host in the URL. With Sentinel or Cluster, it is the server
//! that a majority of the *voters* name. The voters are the sentinels in the URL, or some of the
//! Cluster's nodes.

use futures_util::future::select_ok;
use parking_lot::Mutex;
use redis::{InfoDict, cmd};

use super::{
    connection::{Connection, Connector, role},
    quorum::{Node, PrimaryQuery, Quorum, slot_ranges},
    url::{FleetConfig, Host},
};
use crate::FeedError;

/// The most nodes of a Cluster that vote. More would add to the cost of every heartbeat, without
/// making the result safer.
const MAX_VOTERS: usize = 7;

pub struct Primary {
    pub connection: Connection,
    pub host: Host,
    /// The voters, and the node that they named as the primary. A single Redis has no quorum.
    quorum: Option<(Quorum, Node)>,
}

impl Primary {
    /// Fails unless a majority of the voters, asked after this call began, still name this server.
    /// With a single Redis it always succeeds.
    pub async fn confirm(&self) -> Result<(), FeedError> {
        let Some((quorum, known)) = &self.quorum else { return Ok(()) };
        match quorum.agreed_primary().await? {
            named if named.id == known.id => Ok(()),
            named => Err(FeedError::Transient(format!("the primary is now {}", named.host))),
        }
    }
}

#[derive(Default)]
pub struct PrimaryFinder {
    /// The Cluster's voters, as last discovered. The Cluster can be reached through them if the
    /// URL's hosts are down.
    discovered: Mutex<Vec<Node>>,
}

/// What a host in a URL without `+sentinel` turns out to be: a single Redis, or a Cluster's node.
enum Topology {
    Single(Primary),
    /// The Cluster's voters, and the hash slot of the log.
    Cluster(Vec<Node>, u16),
}

impl PrimaryFinder {
    pub async fn find(
        &self,
        log: &FleetConfig,
        connector: &Connector,
    ) -> Result<Primary, FeedError> {
        let (hosts, query) = match &log.sentinels {
            Some(sentinels) => (
                log.hosts.clone(),
                PrimaryQuery::Sentinel(sentinels.master.clone(), sentinels.login.clone()),
            ),
            None => match self.discover_topology(log, connector).await? {
                Topology::Single(primary) => return Ok(primary),
                Topology::Cluster(nodes, slot) => {
                    self.discovered.lock().clone_from(&nodes);
                    (nodes.into_iter().map(|node| node.host).collect(), PrimaryQuery::Cluster(slot))
                }
            },
        };
        let quorum = Quorum::start(hosts, &query, connector);
        let named = quorum.agreed_primary().await?;
        let (connection, host) = (connector.open(&named.host).await?, named.host.clone());
        Ok(Primary { connection, host, quorum: Some((quorum, named)) })
    }

    /// Probes the URL's hosts and the remembered nodes concurrently, and returns the first usable
    /// answer.
    async fn discover_topology(
        &self,
        log: &FleetConfig,
        connector: &Connector,
    ) -> Result<Topology, FeedError> {
        let known = &self.discovered.lock().clone();
        let remembered =
            known.iter().map(|node| &node.host).filter(|host| !log.hosts.contains(host));
        let is_known = |node: &Node| known.iter().any(|known_node| known_node.id == node.id);
        let attempts = log.hosts.iter().chain(remembered).map(|host| {
            Box::pin(async move {
                let connection = connector.open(host).await?;
                match probe(log, host, connection).await.map_err(|error| error.with_host(host))? {
                    topology if log.hosts.contains(host) => Ok(topology),
                    // A remembered address may have been reassigned to a node of another Cluster,
                    // so its answer counts only if it includes a known node.
                    Topology::Cluster(nodes, slot) if nodes.iter().any(is_known) => {
                        Ok(Topology::Cluster(nodes, slot))
                    }
                    _ => {
                        Err(FeedError::Transient("it has left the Cluster".into()).with_host(host))
                    }
                }
            })
        });
        select_ok(attempts).await.map(|(first, _)| first)
    }
}

/// Asks a server whether it is a single Redis or part of a Cluster.
async fn probe(
    log: &FleetConfig,
    host: &Host,
    connection: Connection,
) -> Result<Topology, FeedError> {
    let info: InfoDict = connection
        .diagnose_missing_commands(async { Ok(connection.query(&cmd("INFO")).await?) })
        .await?;
    if info.get("cluster_enabled") != Some(1) {
        return check_single_server(log, host.clone(), connection, &info).map(Topology::Single);
    }
    let serving = Vec::from_iter(
        slot_ranges(&connection, host).await?.into_iter().flat_map(|(_, nodes)| nodes),
    );
    if serving.is_empty() {
        return Err(FeedError::Transient("no node of its Cluster has a slot".into()));
    }
    let cluster_nodes: String = connection.query(cmd("CLUSTER").arg("NODES")).await?;
    let slot = connection.query(cmd("CLUSTER").arg("KEYSLOT").arg(log.key("log"))).await?;
    Ok(Topology::Cluster(choose_voters(&cluster_nodes, &serving), slot))
}

/// Chooses the voters from the output of `CLUSTER NODES`: the nodes with the lowest ids, including
/// failed ones. Members on the two sides of a partition must choose the same voters, so that their
/// majorities overlap.
///
/// If a node is in `serving`, its address is taken from there, because `CLUSTER SLOTS` gives the
/// addresses that are meant for clients.
fn choose_voters(cluster_nodes: &str, serving: &[Node]) -> Vec<Node> {
    let node = |line: &str| {
        let mut words = line.split(' ');
        let (id, address, flags) = (words.next()?, words.next()?, words.next()?);
        if let Some(node) = serving.iter().find(|node| node.id == id) {
            return Some(node.clone());
        }
        let (name, port) = address.split('@').next()?.rsplit_once(':')?;
        let host = Host { name: name.into(), port: port.parse().ok()? };
        (!name.is_empty() && !flags.contains("handshake")).then(|| Node { id: id.into(), host })
    };
    let mut nodes = Vec::from_iter(cluster_nodes.lines().filter_map(node));
    nodes.sort_by(|one, other| one.id.cmp(&other.id));
    nodes.truncate(MAX_VOTERS);
    nodes
}

/// Checks that a server outside a Cluster can be used as the fleet's only Redis.
fn check_single_server(
    log: &FleetConfig,
    host: Host,
    connection: Connection,
    info: &InfoDict,
) -> Result<Primary, FeedError> {
    let reason = if info.contains_key(&"sentinel_masters") {
        "it is a sentinel; write redis+sentinel://HOST:PORT/MASTER"
    } else if log.hosts != [host.clone()] {
        // With several unrelated hosts, members could choose different ones and never see each
        // other's invalidations.
        "it is in no Cluster; name one host, or the sentinels with redis+sentinel://"
    } else if role(info)? != "master" {
        "it is a replica; name the primary, or the sentinels with redis+sentinel://"
    } else {
        return Ok(Primary { connection, host, quorum: None });
    };
    Err(FeedError::Config(reason.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_node_votes_but_one_in_handshake_or_without_an_address_does_not() {
        let listed = "c 10.0.0.3:7@17 myself,master - 0 0 1 connected 0-16383\n\
            a ::1:8@18,name slave,fail c 0 0 1 disconnected\n\
            b 10.0.0.2:9@19 handshake - 0 0 0 connected\n\
            d :0@0 master,noaddr - 0 0 0 disconnected\n";
        let serving = Node { id: "c".into(), host: Host { name: "redis-c".into(), port: 7 } };
        let chosen = choose_voters(listed, &[serving]);
        assert_eq!(
            Vec::from_iter(chosen.iter().map(|node| node.host.to_string())),
            ["[::1]:8", "redis-c:7"]
        );
    }
}
