//! A differential test: the same seeded random commands go to a real memcached and to our daemon,
//! and their answers must match.

use std::{collections::HashMap, process::Command};

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

/// A placeholder for the CAS id that the key's last `gets` returned. The two servers give out
/// different ids.
const CAS_PLACEHOLDER: &str = "SERIAL";
const MALFORMED_COMMANDS: [&str; 26] = [
    "",
    " ",
    "get",
    "GET a",
    "gat",
    "gat 1",
    "gat x a",
    "set a 0 0",
    "set a x 0 1",
    "set a -1 0 1",
    "set a 0 0 -1",
    "set a 0 0 1 noreply x",
    "set a 0 0 1\r\n123",
    "cas a 0 0 1",
    "cas a 0 0 1 x",
    "delete",
    "delete a 1",
    "delete a 0 0",
    "delete noreply",
    "incr a",
    "incr a -1",
    "incr a 18446744073709551616",
    "touch a x",
    "flush_all 0 0 0",
    "verbosity",
    "stats x",
];
/// For a counter of 2^63 or more, memcached looks for a minus sign past the end of the value, and
/// may find one that earlier items left in its memory. So such counters are compared only at the
/// start, while that memory is clean.
const LARGE_COUNTERS: &[u8] = b"set a 0 0 20\r\n18446744073709551615\r\ndecr a 1\r\nincr a 95\r\n\
    get a\r\nincr a 18446744073709551515\r\ndecr a 18446744073709551615\r\nget a\r\n";

pub fn command(random: &mut StdRng, may_be_large: bool) -> Vec<u8> {
    let longest = "k".repeat(250);
    let mut pick = |words: &[&str]| words.choose(random).unwrap().to_string();
    let [key, second] = [(); 2].map(|()| pick(&["a", "b", "grid:c", "token:d", "频道", &longest]));
    let flags = pick(&["0", "1", "65536", "4294967295"]);
    let exptime = pick(&["0", "0", "0", "900", "2592000", "2592001", "2147483000", "-1"]);
    let amount = pick(&["0", "1", "95", "18446744073709551615"]);
    let noreply = pick(&["", "", "", " noreply"]);
    let verb = pick(&["set", "set", "add", "replace", "append", "prepend"]);
    let (malformed, delay) = (pick(&MALFORMED_COMMANDS), pick(&["", " 0"]));
    let small =
        pick(&["", "0", "7", "100", "+5", "12 x", "18446744073709551615", "rows\r\nEND\r\n"]);
    let value = match random.random_range(0..60) {
        0 if may_be_large && verb == "set" => {
            [b"x", &pattern(random.random_range(0..400_000))[..]].concat()
        }
        _ => small.into_bytes(),
    };
    let line = match random.random_range(0..40) {
        0..12 => format!("{verb} {key} {flags} {exptime} {}{noreply}", value.len()),
        12..16 => format!("cas {key} {flags} {exptime} {} {CAS_PLACEHOLDER}{noreply}", value.len()),
        other => {
            let line = match other {
                16..20 => format!("get {key}  {second}"),
                20..25 => format!("gets {key} {second}"),
                25 => format!("gat {exptime} {key} {second}"),
                26 => format!("gats {exptime} {key}"),
                27..29 => format!("delete {key}{delay}{noreply}"),
                29..31 => format!("incr {key} {amount}{noreply}"),
                31..33 => format!("decr {key} {amount}{noreply}"),
                33..35 => format!("touch {key} {exptime}{noreply}"),
                35 => format!("verbosity 0{noreply}"),
                36 => format!("{} {longest}k 1", ["get", "incr", "touch"].choose(random).unwrap()),
                37 if random.random_bool(0.2) => format!("flush_all{delay}{noreply}"),
                _ => malformed,
            };
            return format!("{line}\r\n").into();
        }
    };
    [line.as_bytes(), b"\r\n", &value, b"\r\n"].concat()
}

struct Server {
    connection: Connection,
    cas_ids: HashMap<String, String>,
}

impl Server {
    fn is_arithmetic_on_a_large_counter(&mut self, command: &[u8]) -> bool {
        if !command.starts_with(b"incr ") && !command.starts_with(b"decr ") {
            return false;
        }
        let key = text(command).split_ascii_whitespace().nth(1).unwrap();
        let found = self.answer(format!("get {key}\r\n").as_bytes(), 0);
        let value = found[0].1.trim_ascii().split(u8::is_ascii_whitespace).next().unwrap();
        String::from_utf8_lossy(value).parse().is_ok_and(|counter: u64| counter >= 1 << 63)
    }

    /// Sends the command in two pieces, and returns the answer. A CAS id in the answer is replaced
    /// with whether it equals the key's previous one.
    fn answer(&mut self, command: &[u8], split_at: usize) -> Vec<(String, Vec<u8>)> {
        let mut command = command.to_vec();
        if command.starts_with(b"cas")
            && let Some(at) =
                command.windows(6).position(|window| window == CAS_PLACEHOLDER.as_bytes())
        {
            let key = text(&command[..at]).split(' ').nth(1).unwrap();
            let cas_id = self.cas_ids.get(key).map_or("0", String::as_str).to_owned();
            command.splice(at..at + CAS_PLACEHOLDER.len(), cas_id.into_bytes());
        }
        let (first, second) = command.split_at(split_at % command.len());
        [first, second, b"version\r\n"].iter().for_each(|piece| self.connection.send(piece));
        let mut answer = Vec::new();
        loop {
            let line = self.connection.line();
            answer.push(match line.split(' ').collect::<Vec<_>>()[..] {
                ["VERSION", ..] => return answer,
                ["VALUE", key, flags, _, cas_id] => {
                    let is_same = self
                        .cas_ids
                        .insert(key.into(), cas_id.into())
                        .is_some_and(|previous| previous == cas_id);
                    (format!("{key} {flags} {is_same}"), self.connection.value(&line))
                }
                ["VALUE", ..] => (line.clone(), self.connection.value(&line)),
                _ => (line, Vec::new()),
            });
        }
    }
}

#[test]
#[ignore = "needs memcached"]
fn every_answer_matches_that_of_a_real_memcached() {
    let port = MemcachedPort::start("64M", &[]);
    let path = port.path.with_file_name("memcached");
    // memcached does not pad a counter while one of its background threads is using that item, so
    // turn those threads off.
    let flags = ["-u", "root", "-o", "no_lru_maintainer,no_lru_crawler", "-s"];
    let _memcached = Process::spawn(Command::new("memcached").args(flags).arg(&path));
    let mut servers = [port.connect(), Connection::to(&path)]
        .map(|connection| Server { connection, cas_ids: HashMap::new() });
    let [ours, theirs] = servers.each_mut().map(|server| server.answer(LARGE_COUNTERS, 0));
    assert_eq!(ours, theirs);
    for seed in 0..10 {
        let mut random = StdRng::seed_from_u64(seed);
        for step in 0..3000 {
            let (command, split_at) = (command(&mut random, true), random.random::<u32>() as usize);
            if servers[1].is_arithmetic_on_a_large_counter(&command) {
                continue;
            }
            let [ours, theirs] = servers.each_mut().map(|server| server.answer(&command, split_at));
            let describe = |answer: &[(String, Vec<u8>)]| {
                Vec::from_iter(answer.iter().map(|(line, value)| {
                    format!("{line} {:.40}", value.escape_ascii().to_string())
                }))
            };
            assert!(
                ours == theirs,
                "seed {seed}, step {step}: {:.400}\n{:?}\n{:?}",
                command.escape_ascii().to_string(),
                describe(&ours),
                describe(&theirs)
            );
        }
    }
    let [ours, theirs] =
        servers.map(|mut server| server.answer(b"set a 0 0 2\r\n-3\r\nincr a 1\r\n", 0));
    assert_eq!(ours, theirs);
}
