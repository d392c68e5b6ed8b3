//! A private Redis for one test, on loopback: a single server, a Sentinel group or a Cluster.

use std::{fs, process::Command};

use redis::{Client, FromRedisValue, RedisResult, cmd};
use tempfile::TempDir;

use crate::{PASSWORD, Process, Signal, TIMEOUT, free_port, wait_for, wait_until};

const SERVER_CONFIG: &str =
    "bind 127.0.0.1\nsave ''\nrepl-diskless-sync-delay 0\nrepl-ping-replica-period 1";
const CLUSTER_NODE_CONFIG: &str =
    "cluster-enabled yes\ncluster-node-timeout 2000\ncluster-replica-validity-factor 0";
const SLOT_RANGES: [&str; 3] = ["0 5460", "5461 10922", "10923 16383"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Topology {
    Single,
    /// A primary named `main`, its replica, and three sentinels.
    Sentinel,
    /// Three primaries, each with a replica.
    Cluster,
}

/// A Redis server or sentinel. It requires [`PASSWORD`].
pub struct RedisServer {
    pub port: u16,
    pub process: Process,
    command: Command,
    _folder: TempDir,
}

impl RedisServer {
    /// Starts a server, with `config` as extra lines in its config file.
    pub fn start(config: &str) -> Self {
        Self::start_with_flags(&[], &format!("{SERVER_CONFIG}\nmasterauth {PASSWORD}\n{config}"))
    }

    fn start_with_flags(flags: &[&str], config: &str) -> Self {
        let (_folder, port) = (TempDir::new().expect("a folder"), free_port());
        let (path, mut command) = (_folder.path().join("redis.conf"), Command::new("redis-server"));
        fs::write(&path, format!("port {port}\nrequirepass {PASSWORD}\n{config}\n"))
            .expect("a file");
        command.arg(path).args(flags).current_dir(&_folder);
        let process = Process::spawn(&mut command).with_stop_signal(Signal::KILL);
        let server = Self { port, process, command, _folder };
        server.wait_for_reply("PING", "PONG");
        server
    }

    /// Kills the server if it is running, and starts it again. It comes back with no data, unless
    /// it was told to `SAVE`.
    pub fn restart(&mut self) {
        if self.process.is_running() {
            self.process.kill();
        }
        self.process = Process::spawn(&mut self.command).with_stop_signal(Signal::KILL);
        self.wait_for_reply("PING", "PONG");
    }

    /// Sends a command, whose arguments are separated by spaces, on a new connection.
    pub fn try_query<T: FromRedisValue>(&self, command: &str) -> RedisResult<T> {
        let client = Client::open(format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port))?;
        let mut connection = client.get_connection_with_timeout(TIMEOUT)?;
        connection.set_read_timeout(Some(TIMEOUT))?;
        let mut words = command.split(' ');
        cmd(words.next().unwrap_or_default()).arg(Vec::from_iter(words)).query(&mut connection)
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_query(command).unwrap_or_else(|error| panic!("{command}: {error}"))
    }

    #[track_caller]
    pub fn run(&self, command: &str) {
        self.query::<()>(command);
    }

    fn reply_contains(&self, command: &str, part: &str) -> bool {
        self.try_query::<String>(command).is_ok_and(|reply| reply.contains(part))
    }

    #[track_caller]
    fn wait_for_reply(&self, command: &str, part: &str) {
        wait_until(part, || self.reply_contains(command, part));
    }
}

pub struct Redis {
    pub servers: Vec<RedisServer>,
    pub sentinels: Vec<RedisServer>,
}

impl Redis {
    /// Starts the servers, and returns once every replica is in sync, so that a failover could
    /// succeed.
    pub fn start(topology: Topology) -> Self {
        let redis = match topology {
            Topology::Single => Self { servers: vec![RedisServer::start("")], sentinels: vec![] },
            Topology::Sentinel => sentinel_group(),
            Topology::Cluster => Self { servers: cluster(), sentinels: vec![] },
        };
        for server in &redis.servers {
            wait_until("a replica's copy", || {
                !server.reply_contains("INFO replication", "link_status:down")
            });
        }
        redis
    }

    /// The URL to pass to `--fleet`. For a Cluster, the URL names only one node.
    pub fn url(&self) -> String {
        let hosts = Vec::from_iter(
            self.sentinels.iter().map(|sentinel| format!("127.0.0.1:{}", sentinel.port)),
        );
        match hosts.is_empty() {
            true => Self::url_at(self.servers[0].port),
            false => format!("redis+sentinel://:{PASSWORD}@{}/main", hosts.join(",")),
        }
    }

    pub fn url_at(port: u16) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{port}")
    }

    /// The server that takes writes to this key.
    pub fn primary(&mut self, key: &str) -> &mut RedisServer {
        let is_primary = |server: &RedisServer| {
            server.reply_contains("INFO replication", "role:master")
                && server.try_query::<()>(&format!("EXISTS {key}")).is_ok()
        };
        let index = wait_for("a primary", || self.servers.iter().position(is_primary));
        &mut self.servers[index]
    }
}

fn sentinel_group() -> Redis {
    let primary = RedisServer::start("");
    let replica = RedisServer::start(&format!("replicaof 127.0.0.1 {}", primary.port));
    replica.wait_for_reply("INFO replication", "link_status:up");
    let config = format!(
        "bind 127.0.0.1\nsentinel monitor main 127.0.0.1 {} 2\nsentinel auth-pass main {PASSWORD}\n\
         sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 4000",
        primary.port
    );
    let sentinels =
        Vec::from_iter((0..3).map(|_| RedisServer::start_with_flags(&["--sentinel"], &config)));
    sentinels
        .iter()
        .for_each(|sentinel| sentinel.wait_for_reply("INFO sentinel", "slaves=1,sentinels=3"));
    Redis { servers: vec![primary, replica], sentinels }
}

fn cluster() -> Vec<RedisServer> {
    let bus_ports = [(); 6].map(|()| free_port());
    let nodes = bus_ports.map(|bus_port| {
        RedisServer::start(&format!("{CLUSTER_NODE_CONFIG}\ncluster-port {bus_port}"))
    });
    for (index, node) in nodes.iter().enumerate() {
        node.run(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        if let Some(slots) = SLOT_RANGES.get(index) {
            node.run(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        }
    }
    for (index, node) in nodes.iter().enumerate() {
        for (other, bus_port) in nodes.iter().zip(bus_ports).take(index) {
            node.run(&format!("CLUSTER MEET 127.0.0.1 {} {bus_port}", other.port));
        }
    }
    for (primary, replica) in nodes.iter().zip(&nodes[SLOT_RANGES.len()..]) {
        let id: String = primary.query("CLUSTER MYID");
        let follow = format!("CLUSTER REPLICATE {id}");
        wait_until("the nodes to meet", || replica.try_query::<()>(&follow).is_ok());
        nodes.iter().for_each(|node| node.wait_for_reply("CLUSTER NODES", &format!("slave {id}")));
    }
    nodes.iter().for_each(|node| node.wait_for_reply("CLUSTER INFO", "cluster_state:ok"));
    nodes.into()
}
