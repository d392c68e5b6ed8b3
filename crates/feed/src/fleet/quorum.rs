//! Asks sentinels, or a Cluster's nodes, which server is the primary.
//!
//! A primary that has been replaced does not know it at once. It goes on taking appends that will be
//! lost, and shows a head that has stopped moving. Only the others can tell.

use std::{ops::RangeInclusive, time::Duration};

use redis::{Value, cmd, from_redis_value};
use tokio::{sync::watch, task::JoinSet, time};

use super::{
    connection::{Dialer, Link, is_unknown_command},
    url::{Host, Login},
};
use crate::FeedError;

/// Between two attempts at a witness that fails.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(Debug, Clone)]
pub struct Node {
    pub id: String,
    pub host: Host,
}

#[derive(Clone)]
pub enum Question {
    /// For sentinels: their name for the primary, and their own login.
    Master(String, Option<Login>),
    /// For a Cluster's nodes: the slot of the log.
    Slot(u16),
}

/// A witness's latest answer, after the number of the round that had begun when it was asked.
type Answer = Option<(u64, Result<Node, FeedError>)>;

/// Each is asked by a task of its own, so that a slow one holds up nothing.
pub struct Witnesses {
    round: watch::Sender<u64>,
    answers: watch::Sender<Vec<Answer>>,
    _tasks: JoinSet<()>,
}

impl Witnesses {
    pub fn call(hosts: Vec<Host>, question: &Question, dialer: &Dialer) -> Self {
        let (round, answers) = (watch::Sender::new(0), watch::Sender::new(vec![None; hosts.len()]));
        let mut tasks = JoinSet::new();
        for (place, host) in hosts.into_iter().enumerate() {
            let (question, dialer) = (question.clone(), dialer.clone());
            let (mut round, answers) = (round.subscribe(), answers.clone());
            tasks.spawn(async move {
                let mut link = None;
                while round.changed().await.is_ok() {
                    let number = *round.borrow_and_update();
                    let answer = question.put(&host, &dialer, &mut link).await;
                    answers.send_modify(|all| all[place] = Some((number, answer)));
                    if link.is_none() {
                        time::sleep(PAUSE).await;
                    }
                }
            });
        }
        Self { round, answers, _tasks: tasks }
    }

    /// The server that most of them name when they are asked now.
    pub async fn ask(&self) -> Result<Node, FeedError> {
        let (mut round, mut answers) = (0, self.answers.subscribe());
        self.round.send_modify(|number| {
            *number += 1;
            round = *number;
        });
        loop {
            if let Some(outcome) = verdict(&answers.borrow_and_update(), round) {
                return outcome;
            }
            // The sender is in `self`, and every step of a witness's task has a limit.
            let _ = answers.changed().await;
        }
    }
}

/// `None` while an answer that is still out could make a majority.
fn verdict(answers: &[Answer], round: u64) -> Option<Result<Node, FeedError>> {
    let given = answers.iter().flatten().filter(|(asked, _)| *asked >= round).map(|(_, it)| it);
    let votes = |node: &Node| given.clone().flatten().filter(|it| it.id == node.id).count();
    let leader = given.clone().flatten().max_by_key(|it| votes(it));
    let (most, needed) = (leader.map_or(0, votes), answers.len() / 2 + 1);
    if most >= needed {
        return leader.cloned().map(Ok);
    }
    let still_out = answers.len() - given.clone().count();
    (most + still_out < needed).then(|| {
        let lack = format!("fewer than {needed} of {} servers agree on the primary", answers.len());
        let faults = given.clone().filter_map(|it| it.as_ref().err());
        Err(match faults.max_by_key(|it| matches!(it, FeedError::Config(_))) {
            Some(fault @ FeedError::Config(_)) if most == 0 => fault.clone(),
            Some(fault) => FeedError::Transient(format!("{lack}; {fault}")),
            None => FeedError::Transient(lack),
        })
    })
}

impl Question {
    /// Leaves in `kept` a link that is good for the next time.
    async fn put(
        &self,
        host: &Host,
        dialer: &Dialer,
        kept: &mut Option<Link>,
    ) -> Result<Node, FeedError> {
        // A link that was idle may have been closed by a restart, which says nothing about now.
        if let Some(link) = kept
            && let Ok(node) = self.put_over(link, host).await
        {
            return Ok(node);
        }
        *kept = None;
        let link = self.open(host, dialer).await?;
        let node = self.put_over(&link, host).await.map_err(|it| it.at(host))?;
        *kept = Some(link);
        Ok(node)
    }

    /// Sentinels with no login of their own get Redis's, if they ask for one.
    async fn open(&self, host: &Host, dialer: &Dialer) -> Result<Link, FeedError> {
        let Self::Master(_, login) = self else { return dialer.open(host).await };
        let link = dialer.with_login(login.clone().unwrap_or_default()).open(host).await?;
        match link.ask::<()>(&cmd("PING")).await {
            Err(error) if error.code() == Some("NOAUTH") => {
                dialer.with_login(dialer.login.clone()).open(host).await
            }
            _ => Ok(link),
        }
    }

    async fn put_over(&self, link: &Link, witness: &Host) -> Result<Node, FeedError> {
        match self {
            Self::Master(master, _) => {
                let mut command = cmd("SENTINEL");
                let named = link.ask(command.arg("GET-MASTER-ADDR-BY-NAME").arg(master)).await;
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
            Self::Slot(slot) => {
                let mut ranges = slot_ranges(link, witness).await?.into_iter();
                let nodes = ranges.find(|(slots, _)| slots.contains(slot)).map(|(_, nodes)| nodes);
                let primary = nodes.into_iter().flatten().next();
                primary.ok_or_else(|| FeedError::Transient(format!("no node serves slot {slot}")))
            }
        }
    }
}

/// A Cluster as the node at `host` sees it. Each range's primary comes before its replicas.
pub async fn slot_ranges(
    link: &Link,
    host: &Host,
) -> Result<Vec<(RangeInclusive<u16>, Vec<Node>)>, FeedError> {
    let node = |value: Value| {
        let mut fields = value.into_sequence().ok()?.into_iter();
        let name: Option<String> = from_redis_value(fields.next()?).ok()?;
        // A node that does not know its address means the one by which it was reached.
        let name = name.filter(|it| !it.is_empty()).unwrap_or_else(|| host.name.clone());
        let host = Host { name, port: from_redis_value(fields.next()?).ok()? };
        Some(Node { id: from_redis_value(fields.next()?).ok()?, host })
    };
    let range = |value: Value| {
        let mut fields = value.into_sequence().ok()?.into_iter();
        let mut slot = || from_redis_value::<u16>(fields.next()?).ok();
        Some((slot()?..=slot()?, fields.map(node).collect::<Option<_>>()?))
    };
    let ranges: Vec<Value> = link.ask(cmd("CLUSTER").arg("SLOTS")).await?;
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
        verdict(&Vec::from_iter(answers.chars().map(answer)), 2).map(|it| it.ok().map(|it| it.id))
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
