//! Bad requests get an error that names the cause, and change nothing.

use epg_cache_proto::{put_request::Expiry, *};
use tonic::{Code, Status};

use crate::harness::*;

#[track_caller]
fn assert_invalid_argument<T>(result: Result<T, Status>, words: &[&str]) {
    let status = result.err().expect("an error");
    assert_eq!(status.code(), Code::InvalidArgument, "{status}");
    assert!(words.iter().all(|word| status.message().contains(word)), "{status}");
}

#[tokio::test]
async fn a_request_past_a_limit_is_refused_and_changes_nothing() {
    let daemon = Daemon::start("8M");
    let mut stub = daemon.stub().await;
    stub.put(wire_put("a", "rows")).await.unwrap();
    let before = stub.stats(StatsRequest {}).await.unwrap().into_inner();
    let (long_key, good) = (wire_key(vec![0; 16_385]), wire_put("a", "other"));
    let mut damaged =
        stub.new_ticket(NewTicketRequest {}).await.unwrap().into_inner().ticket.to_vec();
    damaged[20] ^= 1;

    for (put, words) in [
        (PutRequest { key: None, ..good.clone() }, &["key is missing"][..]),
        (PutRequest { key: long_key.clone(), ..good.clone() }, &["key.params", "16385", "16384"]),
        (wire_put("a", vec![0; (1 << 20) + 1]), &["value", "1048577", "--max-value"]),
        (wire_put("a", vec![0; 20 << 20]), &["message", "--max-value"]),
        (PutRequest { ticket: "made up".into(), ..good.clone() }, &["ticket"]),
        (PutRequest { ticket: damaged.into(), ..good.clone() }, &["ticket"]),
        (PutRequest { tags: vec!["t".into(); 17], ..good.clone() }, &["tags", "16"]),
        (PutRequest { tables: vec!["t".repeat(256)], ..good.clone() }, &["tables", "255"]),
        (PutRequest { tables: vec![String::new()], ..good.clone() }, &["tables", "empty"]),
        (PutRequest { expiry: Some(Expiry::TtlMs(0)), ..good.clone() }, &["ttl_ms"]),
    ] {
        assert_invalid_argument(stub.put(put).await, words);
    }
    assert_invalid_argument(
        stub.get(GetRequest { lease_ms: 60_001, ..wire_get("b") }).await,
        &["lease_ms"],
    );
    assert_invalid_argument(
        stub.get(GetRequest { wait_ms: 60_001, ..wire_get("b") }).await,
        &["wait_ms"],
    );
    for (count, word) in [(1025, "1024"), (1_000_000, "fields")] {
        let keys = vec![Key::default(); count];
        assert_invalid_argument(
            stub.batch_get(BatchGetRequest { keys, lease_ms: 1 }).await,
            &[word],
        );
    }
    let keys = vec![wire_key("a").unwrap(), long_key.unwrap()];
    assert_invalid_argument(
        stub.batch_get(BatchGetRequest { keys: keys.clone(), lease_ms: 1 }).await,
        &["key.params"],
    );
    assert_invalid_argument(
        stub.invalidate(InvalidateRequest { keys, ..Default::default() }).await,
        &["key.params"],
    );
    let page_ids = vec![1; 1_000_000];
    assert_invalid_argument(
        stub.invalidate(InvalidateRequest { page_ids, ..Default::default() }).await,
        &["fields"],
    );
    assert_invalid_argument(stub.invalidate(InvalidateRequest::default()).await, &["nothing"]);
    assert_invalid_argument(
        stub.release(ReleaseRequest { key: wire_key("a"), ..Default::default() }).await,
        &["ticket"],
    );

    let after = stub.stats(StatsRequest {}).await.unwrap().into_inner();
    assert_eq!((after.total, after.memory), (before.total, before.memory));
    assert_eq!(daemon.client().get(&key("a")), Ok(Some("rows".into())));
}

#[tokio::test]
async fn the_largest_ids_labels_and_expiries_are_accepted() {
    let daemon = Daemon::start("4M");
    let mut stub = daemon.stub().await;
    let key = Some(Key { page_id: u32::MAX, func_id: u32::MAX, params: vec![255; 16_384].into() });
    let labels: Vec<_> = (0..16).map(|number| format!("{number:0255}")).collect();
    for expiry in [Expiry::TtlMs(u64::MAX), Expiry::ExpireAtUnixMs(u64::MAX)] {
        let (tables, tags) = (labels.clone(), labels.clone());
        let put = PutRequest {
            key: key.clone(),
            tables,
            tags,
            expiry: Some(expiry),
            ..Default::default()
        };
        assert_eq!(stub.put(put).await.unwrap().into_inner().outcome(), PutOutcome::Stored);
        let found = stub.get(GetRequest { key: key.clone(), ..Default::default() }).await.unwrap();
        assert_eq!(found.into_inner().result, Some(get_response::Result::Hit(Hit::default())));
    }
}
