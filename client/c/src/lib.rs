//! `libepgcache`: the blocking client, for C and for whatever can call C.
//!
//! `include/epgcache.h` is generated from this source, and says what callers must promise of their
//! pointers. Every `unsafe` block here rests on that promise.
//!
//! | module | job |
//! |---|---|
//! | `boundary` | codes, messages, and the checks on what C passes in |
//! | `buffer`, `terms` | the two structs that C can see into |
//! | `connection`, `values`, `loads`, `admin` | the functions |

mod admin;
mod boundary;
mod buffer;
mod connection;
mod loads;
mod put_options;
mod values;

#[test]
fn the_header_is_the_one_that_this_source_generates() {
    let config = cbindgen::Config::from_file("cbindgen.toml").unwrap();
    let bindings = cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate();
    let has_changed = bindings.unwrap().write_to_file("include/epgcache.h");
    assert!(!has_changed, "include/epgcache.h was out of date, and has been rewritten");
}
