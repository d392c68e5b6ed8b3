//! Asks the *voters*, which are sentinels or a Cluster's nodes, which server is the primary.
//!
//! A primary that has been replaced does not find out at once. It keeps accepting appends that will
//! be lost, and its log gets none of the entries that go to the new primary. Only the other servers
//! can tell, so an answer needs a majority of the voters.
//!
//! Each request starts a numbered *round*. A vote counts only if the voter was asked after that
//! round began, so an old answer can never confirm a primary.

use std::{ops::RangeInclusive, time::Duration};

use redis::{Value, cmd, from_redis_value};
use tokio::{sync::watch, task::JoinSet, time};

use super::{
    connection::{Connection, Connector, is_unknown_command},
    url::{Host, Login},
};
use crate::FeedError;

/// The delay before a voter is asked again after a failure.
const RETRY_DELAY: Duration = Duration::from_millis(100);

/// A Redis server. Its id is its node id in a Cluster, and its address under Sentinel.
#[derive(Debug, Clone)]
pub struct Node {
    pub id: String,
    pub host: Host,
}

/// How to ask a voter for the primary.
#[derive(Clone)]
pub enum PrimaryQuery {
    /// Asks a sentinel. Holds the sentinels' name for the primary, and their own login if they have
    /// one.
    Sentinel(String, Option<Login>),
    /// Asks a Cluster's node who serves this hash slot, which is the log's.
    Cluster(u16),
}

/// A voter's latest answer, with the number of the latest round at the time that it was asked.
type Answer = Option<(u64, Result<Node, FeedError>)>;

/// A set of voters. Each is queried by its own task, so a slow voter does not delay the others.
pub struct Quorum {
    round: watch::Sender<u64>,
    answers: watch::Sender<Vec<Answer>>,
    _tasks: JoinSet<()>,
}

impl Quorum {
    pub fn start(hosts: Vec<Host>, query: &PrimaryQuery, connector: &Connector) -> Self {
        let round = watch::Sender::new(0);
        let answers = watch::Sender::new(vec![None; hosts.len()]);
        let mut tasks = JoinSet::new();
        for (index, host) in hosts.into_iter().enumerate() {
            let (query, connector) = (query.clone(), connector.clone());
            let (mut round, answers) = (round.subscribe(), answers.clone());
            tasks.spawn(async move {
                let mut connection = None;
                while round.changed().await.is_ok() {
                    let number = *round.borrow_and_update();
                    let answer = query.ask(&host, &connector, &mut connection).await;
                    answers.send_modify(|all| all[index] = Some((number, answer)));
                    if connection.is_none() {
                        time::sleep(RETRY_DELAY).await;
                    }
                }
            });
        }
        Self { round, answers, _tasks: tasks }
    }

    /// Starts a round, and returns the server that a majority of the voters name as the primary.
    pub async fn agreed_primary(&self) -> Result<Node, FeedError> {
        let mut round = 0;
        let mut answers = self.answers.subscribe();
        self.round.send_modify(|number| {
            *number += 1;
            round = *number;
        });
        loop {
            if let Some(outcome) = tally(&answers.borrow_and_update(), round) {
                return outcome;
            }
            // This cannot fail, because `self` owns the sender. It cannot hang, because every step
            // of a voter's task has a timeout.
            let _ = answers.changed().await;
        }
    }
}

/// Counts the votes for a round. Returns the server with a majority, or an error once no majority
/// is possible. Returns `None` while outstanding answers could still make one.
fn tally(answers: &[Answer], round: u64) -> Option<Result<Node, FeedError>> {
    let fresh = answers
        .iter()
        .flatten()
        .filter(|(asked_in_round, _)| *asked_in_round >= round)
        .map(|(_, answer)| answer);
    let votes = |node: &Node| fresh.clone().flatten().filter(|vote| vote.id == node.id).count();
    let leader = fresh.clone().flatten().max_by_key(|node| votes(node));
    let leader_votes = leader.map_or(0, votes);
    let needed = answers.len() / 2 + 1;
    if leader_votes >= needed {
        return leader.cloned().map(Ok);
    }
    let outstanding = answers.len() - fresh.clone().count();
    (leader_votes + outstanding < needed).then(|| {
        let no_majority =
            format!("fewer than {needed} of {} servers agree on the primary", answers.len());
        let errors = fresh.clone().filter_map(|answer| answer.as_ref().err());
        Err(match errors.max_by_key(|error| matches!(error, FeedError::Config(_))) {
            Some(error @ FeedError::Config(_)) if leader_votes == 0 => error.clone(),
            Some(error) => FeedError::Transient(format!("{no_majority}; {error}")),
            None => FeedError::Transient(no_majority),
        })
    })
}

impl PrimaryQuery {
    /// Asks one voter. The connection in `cached` is tried first. Afterwards `cached` holds a
    /// working connection, or `None` if the voter failed.
    async fn ask(
        &self,
        host: &Host,
        connector: &Connector,
        cached: &mut Option<Connection>,
    ) -> Result<Node, FeedError> {
        // An idle connection may have been closed by an earlier restart of the voter. So a failure
        // on it does not count, and a new connection is tried.
        if let Some(connection) = cached
            && let Ok(node) = self.ask_over(connection, host).await
        {
            return Ok(node);
        }
        *cached = None;
        let connection = self.open(host, connector).await?;
        let node = self.ask_over(&connection, host).await.map_err(|error| error.with_host(host))?;
        *cached = Some(connection);
        Ok(node)
    }

    /// Connects to a voter. A sentinel gets the sentinels' own login, if there is one. If it still
    /// demands a password, it gets the login for Redis.
    async fn open(&self, host: &Host, connector: &Connector) -> Result<Connection, FeedError> {
        let Self::Sentinel(_, login) = self else { return connector.open(host).await };
        let connection = connector.with_login(login.clone().unwrap_or_default()).open(host).await?;
        match connection.query::<()>(&cmd("PING")).await {
            Err(error) if error.code() == Some("NOAUTH") => {
                connector.with_login(connector.login.clone()).open(host).await
            }
            _ => Ok(connection),
        }
    }

    async fn ask_over(&self, connection: &Connection, voter: &Host) -> Result<Node, FeedError> {
        match self {
            Self::Sentinel(master, _) => {
                let mut command = cmd("SENTINEL");
                let named =
                    connection.query(command.arg("GET-MASTER-ADDR-BY-NAME").arg(master)).await;
                let named: Option<(String, u16)> =
                    named.map_err(|error| match is_unknown_command(&error) {
                        true => FeedError::Config("it is no sentinel".into()),
                        false => error.into(),
                    })?;
                let unknown =
                    || FeedError::Config(format!("it watches no master named {master:?}"));
                let host = named.map(|(name, port)| Host { name, port }).ok_or_else(unknown)?;
                Ok(Node { id: host.to_string(), host })
            }
            Self::Cluster(slot) => {
                let mut ranges = slot_ranges(connection, voter).await?.into_iter();
                let nodes = ranges.find(|(slots, _)| slots.contains(slot)).map(|(_, nodes)| nodes);
                let primary = nodes.into_iter().flatten().next();
                primary.ok_or_else(|| FeedError::Transient(format!("no node serves slot {slot}")))
            }
        }
    }
}

/// Returns a Cluster's slot ranges and the nodes that serve them, as the node at `host` sees them.
/// Each range's primary comes before its replicas.
pub async fn slot_ranges(
    connection: &Connection,
    host: &Host,
) -> Result<Vec<(RangeInclusive<u16>, Vec<Node>)>, FeedError> {
    let node = |value: Value| {
        let mut fields = value.into_sequence().ok()?.into_iter();
        let name: Option<String> = from_redis_value(fields.next()?).ok()?;
        // An empty address means the host that was asked, which may not know its own address.
        let name = name.filter(|name| !name.is_empty()).unwrap_or_else(|| host.name.clone());
        let host = Host { name, port: from_redis_value(fields.next()?).ok()? };
        Some(Node { id: from_redis_value(fields.next()?).ok()?, host })
    };
    let range = |value: Value| {
        let mut fields = value.into_sequence().ok()?.into_iter();
        let mut slot = || from_redis_value::<u16>(fields.next()?).ok();
        Some((slot()?..=slot()?, fields.map(node).collect::<Option<_>>()?))
    };
    let ranges: Vec<Value> = connection.query(cmd("CLUSTER").arg("SLOTS")).await?;
    let ranges = ranges.into_iter().map(range).collect::<Option<_>>();
    ranges.ok_or(FeedError::Transient("its answer to CLUSTER SLOTS has an unknown form".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter names a server, `!` is a failure, and a digit is an answer to an earlier round.
    fn outcome(answers: &str) -> Option<Option<String>> {
        let answer = |mark: char| {
            let node = Node { id: mark.into(), host: Host { name: String::new(), port: 0 } };
            let given =
                if mark == '!' { Err(FeedError::Transient(String::new())) } else { Ok(node) };
            Some((if mark.is_ascii_digit() { 1 } else { 2 }, given))
        };
        tally(&Vec::from_iter(answers.chars().map(answer)), 2)
            .map(|result| result.ok().map(|node| node.id))
    }

    #[test]
    fn only_a_majority_of_fresh_answers_names_the_primary() {
        for answers in ["a", "aa0", "aba", "!aa", "aaab!"] {
            assert_eq!(outcome(answers), Some(Some("a".into())), "{answers}");
        }
        for answers in ["0", "000", "a0", "ab0", "a!0"] {
            assert_eq!(outcome(answers), None, "{answers}");
        }
        for answers in ["!", "ab", "!!0", "ab!", "aabb"] {
            assert_eq!(outcome(answers), Some(None), "{answers}");
        }
    }
}
