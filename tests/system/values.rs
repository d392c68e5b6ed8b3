//! A hit returns exactly the bytes that were put under its key, at every size, and the statistics
//! count it correctly.

use std::thread;

use epg_cache_client::{Error, Invalidation, Key, PutOutcome};

use crate::harness::*;

#[test]
fn keys_that_look_alike_are_separate_entries() {
    let daemon = Daemon::start("8M");
    let built = |a: u32, b: u32| Key::builder(1, 2).param("a", a).param("b", b).build();
    let pairs = [
        [key("plumless"), key("buckeroo")],
        [Key::new(1, 2, "p"), Key::new(2, 1, "p")],
        [built(1, 23), built(12, 3)],
        [key(""), key("\0")],
    ];
    let clients = daemon.clients();
    for pair in &pairs {
        clients[0].put(&pair[0], "first").unwrap();
        clients[0].put(&pair[1], "second").unwrap();
        for client in &clients {
            assert_eq!(
                client.get_batch(pair),
                Ok(vec![Some("first".into()), Some("second".into())])
            );
        }
        clients[0].invalidate(Invalidation::new().key(&pair[0])).unwrap();
        for client in &clients {
            assert_eq!(client.get_batch(pair), Ok(vec![None, Some("second".into())]));
        }
    }
}

#[test]
fn a_value_past_the_limit_is_refused_and_evicts_nothing_but_its_loader_gets_its_rows() {
    const LIMIT: usize = 1 << 20;
    let daemon = Daemon::start("8M");
    for client in daemon.clients() {
        for number in 0..10 {
            let value = pattern(LIMIT - number % 2);
            assert_eq!(
                client.put(&key(&number.to_string()), value.clone()),
                Ok(PutOutcome::Stored)
            );
            assert!(client.get(&key(&number.to_string())) == Ok(Some(value)));
        }
        let before = client.stats().unwrap().total;
        let error = client.put(&key("9"), pattern(LIMIT + 1)).unwrap_err();
        assert!(
            matches!(&error, Error::Invalid(why) if why.contains("1048577") && why.contains("1048576"))
        );
        assert!(
            client.get_or_load(&key("b"), || loaded(pattern(LIMIT + 1))) == Ok(pattern(LIMIT + 1))
        );
        let after = client.stats().unwrap().total;
        assert_eq!((after.entries, after.evicted), (before.entries, before.evicted));

        let long = Key::new(1, 2, vec![b'x'; 20_000]);
        assert!(matches!(client.get(&long), Err(Error::Invalid(why)) if why.contains("16384")));
        assert_eq!(client.get_or_load(&long, || loaded("rows")), Ok("rows".into()));
    }
}

#[test]
fn values_and_batches_around_each_message_limit_come_back_whole() {
    let daemon = Daemon::start_on_tcp("128M");
    let edges = [64 << 10, 256 << 10, 1 << 20, 3 << 20, 4 << 20];
    let sizes: Vec<usize> = edges.into_iter().flat_map(|edge| [edge - 1, edge, edge + 1]).collect();
    let keys: Vec<_> = sizes.iter().map(|size| key(&size.to_string())).collect();
    let values: Vec<_> = sizes.iter().map(|&size| pattern(size)).collect();
    for client in daemon.clients() {
        client.invalidate_all().unwrap();
        assert!(
            client.get_or_load_batch(&keys, |index| loaded(values[index].clone())).unwrap()
                == values
        );
        assert!(client.get_or_load_batch(&keys, |_| Err::<&str, _>("a miss")).unwrap() == values);
        assert!(
            client.get_batch(&keys).unwrap().into_iter().map(Option::unwrap).eq(values.clone())
        );
    }
}

#[test]
fn a_batch_past_the_daemons_limits_is_split() {
    let daemon = Daemon::start("64M");
    for (count, width) in [(2500, 4), (300, 16_384)] {
        let keys: Vec<_> = (0..count).map(|number| key(&format!("{number:0width$}"))).collect();
        let values: Vec<_> =
            (0..count).map(|number: usize| number.to_le_bytes().to_vec()).collect();
        for client in daemon.clients() {
            assert!(
                client.get_or_load_batch(&keys, |index| loaded(values[index].clone())).unwrap()
                    == values
            );
            assert!(
                client.get_batch(&keys).unwrap().into_iter().map(Option::unwrap).eq(values.clone())
            );
        }
    }
}

#[test]
#[ignore = "needs 1.1 GiB of /dev/shm"]
fn a_whole_guide_fits_in_one_value_and_its_transfer_blocks_no_other_call() {
    let (daemon, guide) = (Daemon::start_on_tcp("1GiB"), pattern(100 << 20));
    let [direct, remote] = daemon.clients();
    remote.put(&key("small"), "rows").unwrap();
    thread::scope(|scope| {
        let transfers = scope.spawn(|| {
            assert_eq!(remote.put(&key("guide"), guide.clone()), Ok(PutOutcome::Stored));
            thread::scope(|scope| {
                for client in [direct.clone(), remote.clone()].into_iter().chain(daemon.clients()) {
                    let guide = &guide;
                    scope.spawn(move || {
                        assert!(client.get(&key("guide")).unwrap().as_ref() == Some(guide))
                    });
                }
            });
        });
        let mut calls = 0;
        while !transfers.is_finished() {
            assert_eq!(remote.get(&key("small")), Ok(Some("rows".into())));
            calls += 1;
        }
        // If small calls queued behind the transfers, only about one would get through for each
        // transfer.
        assert!(calls > 20, "{calls}");
    });
}

#[test]
fn statistics_count_each_read_once_on_either_path() {
    let daemon = Daemon::start("8M");
    for (client, func_id) in daemon.clients().iter().zip([1, 2]) {
        let key = |params| Key::new(7, func_id, params);
        for _ in 0..5000 {
            client.get_or_load(&key("known"), || loaded("rows")).unwrap();
            client.wait_for_puts();
        }
        assert_eq!(client.get(&key("unknown")), Ok(None));
        client.put(&key("plain"), "").unwrap();
    }
    let stats = daemon.client().stats().unwrap();
    let rows = stats.functions.iter().map(|row| {
        let usage = &row.usage;
        [
            row.func_id.into(),
            usage.hits,
            usage.direct_hits,
            usage.misses,
            usage.puts,
            usage.unconditional_puts,
            usage.payload_bytes,
        ]
    });
    assert_eq!(rows.collect::<Vec<_>>(), [[1, 4999, 4999, 2, 2, 1, 14], [2, 4999, 0, 2, 2, 1, 14]]);
    assert_eq!((stats.total.hits, stats.total.entries), (9998, 4));

    let client = daemon.client();
    client.invalidate_all().unwrap();
    wait_until("the sweep", || client.stats().unwrap().total.invalidated == 4);
    assert_eq!(client.stats().unwrap().memory.used_bytes, 0);
}

#[test]
fn direct_hits_keep_an_entry_from_eviction() {
    let daemon = Daemon::start("4M");
    let client = daemon.client();
    client.put(&key("hot"), "rows").unwrap();
    client.put(&key("cold"), "rows").unwrap();
    for number in 0..300 {
        client.put(&key(&number.to_string()), vec![0; 50_000]).unwrap();
        assert_eq!(client.get(&key("hot")), Ok(Some("rows".into())));
    }
    assert_eq!(client.get(&key("cold")), Ok(None));
}
