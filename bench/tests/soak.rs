//! A short run of `scripts/soak`.

use std::process::Command;

#[test]
#[ignore = "needs the daemon built beside the benchmark"]
fn mixed_traffic_beside_misbehaving_clients_gets_only_right_values() {
    let soak =
        Command::new(env!("CARGO_BIN_EXE_epg-cache-bench")).args(["soak", "20s"]).output().unwrap();
    assert!(soak.status.success(), "{soak:?}");
}
