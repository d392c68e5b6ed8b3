//! A key of the protocol, as the engine takes it.

use epg_cache_arena::{Function, KeyRef};
use epg_cache_proto as proto;

pub fn key(key: &proto::Key) -> KeyRef<'_> {
    KeyRef {
        function: Function { page_id: key.page_id, func_id: key.func_id },
        params: &key.params,
    }
}
