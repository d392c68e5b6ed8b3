//! Checks that a direct hit allocates nothing. This test is a binary of its own, because it
//! replaces the global allocator.

use epg_cache::{
    config::{Http, Options, Size},
    server::Daemon,
};
use epg_cache_client::{Client, Key, Status, Values, blocking};
use futures_util::FutureExt;

#[tokio::test]
async fn a_direct_hit_into_the_callers_buffer_allocates_nothing() {
    let listen = vec!["127.0.0.1:0".parse().unwrap()];
    let options = Options {
        memory: Some(Size(4 << 20)),
        listen,
        http: Some(Http::Off),
        ..Options::default()
    };
    let daemon = Daemon::start(options).unwrap();
    let address = daemon.addresses()[0].to_string();
    let client = Client::connect(&address).await.unwrap();
    let blocking = blocking::Client::connect(&address).unwrap();
    assert_eq!((client.status(), blocking.status()), (Status::Direct, Status::Direct));
    let (key, mut value) = (Key::new(1, 2, "a"), Vec::with_capacity(2048));
    client.put(&key, vec![7; 2048]).await.unwrap();
    blocking.get_into(&key, &mut value).unwrap();
    let (keys, mut values) = ([(); 20].map(|()| key.clone()), Values::new());
    blocking.get_batch_into(&keys, &mut values).unwrap();

    let counted = allocation_counter::measure(|| {
        assert_eq!(blocking.get_into(&key, &mut value), Ok(true));
        assert_eq!(client.get_into(&key, &mut value).now_or_never(), Some(Ok(true)));
        assert_eq!(blocking.get_batch_into(&keys, &mut values), Ok(()));
        assert_eq!(client.get_batch_into(&keys, &mut values).now_or_never(), Some(Ok(())));
    });
    assert!(values.iter().eq([Some(&value[..]); 20]));
    assert_eq!((counted.count_total, value), (0, vec![7; 2048]));
    assert_eq!(allocation_counter::measure(|| drop(blocking.get(&key))).count_total, 1);
    tokio::task::spawn_blocking(|| drop(daemon)).await.unwrap();
}
