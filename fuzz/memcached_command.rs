//! Fuzzes the memcached command parser. No line may make it panic. An accepted command must be
//! within the limits, and must parse to the same command when it is written out again.
//! `scripts/fuzz` runs this.

#![no_main]

#[path = "../src/server/memcached/command.rs"]
mod command;

use command::{Command, MAX_KEY_BYTES, Storage, Verb};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for line in bytes.split(|&byte| byte == b'\n') {
        let request = command::parse(line);
        let Ok(parsed) = request.command else { continue };
        let (name, key, numbers) = match parsed {
            Command::Retrieve { keys, .. } => {
                assert!(command::may_be_long(line) && !request.is_noreply);
                keys.for_each(check_key);
                continue;
            }
            Command::Store(Storage { verb, key, flags, exptime, bytes }) => {
                assert!(i32::try_from(bytes).is_ok());
                let (name, cas_id) = match verb {
                    Verb::Cas(cas_id) => ("cas".into(), cas_id.to_string()),
                    _ => (format!("{verb:?}").to_lowercase(), String::new()),
                };
                (name, key, format!("{flags} {exptime} {bytes} {cas_id}"))
            }
            Command::IncrDecr { key, amount, is_increment } => {
                (if is_increment { "incr" } else { "decr" }.into(), key, amount.to_string())
            }
            Command::Touch { key, exptime } => ("touch".into(), key, exptime.to_string()),
            Command::Delete { key } => ("delete".into(), key, "0".into()),
            _ => continue,
        };
        check_key(key);
        let rewritten = [name.as_bytes(), key, numbers.as_bytes(), b"\r"].join(&b' ');
        assert_eq!(command::parse(&rewritten).command, Ok(parsed));
    }
});

fn check_key(key: &[u8]) {
    assert!((1..=MAX_KEY_BYTES).contains(&key.len()) && !key.contains(&b' '));
}
