//! `libepgcache`: the blocking Rust client as a C library, for C and any language that can call C.
//!
//! `include/epgcache.h` is generated from this source by the test below, and the doc comments of
//! exported items become its comments. The header states what callers must guarantee about their
//! pointers. Every `unsafe` block here relies on those guarantees.
//!
//! | module | job |
//! |---|---|
//! | `boundary` | Return codes, error messages, and the checks on arguments from C. |
//! | `buffer`, `put_options`, `rows` | The structs whose fields are visible to C. |
//! | `connection` | Creating and closing clients, their status and their warnings. |
//! | `values` | Plain reads and writes. |
//! | `loads` | `get_or_load`, for one key and for a batch. |
//! | `batch` | The stages of a batch, behind those calls. |
//! | `admin` | Invalidation, sync and statistics. |

mod admin;
mod batch;
mod boundary;
mod buffer;
mod connection;
mod loads;
mod put_options;
mod rows;
mod values;

#[test]
fn the_header_is_the_one_that_this_source_generates() {
    let config = cbindgen::Config::from_file("cbindgen.toml").unwrap();
    let bindings = cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate();
    let has_changed = bindings.unwrap().write_to_file("include/epgcache.h");
    assert!(!has_changed, "include/epgcache.h was out of date, and has been rewritten");
}
