//! What a caller asks to drop, in the terms that it used.

use bytes::Bytes;
use epg_cache_arena::{Function, KeyRef};
use epg_cache_cache::{Cause, Hub, key};
use epg_cache_engine::{Owner, Scope};
use epg_cache_proto::{self as proto, InvalidateRequest};

use super::Feed;

#[derive(Debug, Clone, PartialEq)]
pub enum Invalidation {
    Everything,
    /// It has passed its checks.
    Named(InvalidateRequest),
}

impl Invalidation {
    pub fn of_key(KeyRef { function: Function { page_id, func_id }, params }: KeyRef<'_>) -> Self {
        let key = proto::Key { page_id, func_id, params: Bytes::copy_from_slice(params) };
        Self::Named(InvalidateRequest { keys: vec![key], ..InvalidateRequest::default() })
    }

    /// See [`Hub::invalidate`]. Each daemon reads a table's name by its own database's catalog.
    pub(super) fn apply(
        &self,
        hub: &Hub,
        database: Option<&Feed>,
        cause: &Cause,
        author: Option<Owner>,
    ) -> bool {
        let Self::Named(request) = self else {
            return hub.invalidate(cause, author, &[Scope::Everything]);
        };
        let labels = database.map(|it| it.labels_changed_by(&request.tables));
        let function = |it: &proto::Function| Function { page_id: it.page_id, func_id: it.func_id };
        let scopes: Vec<_> = (request.keys.iter().map(key).map(Scope::Key))
            .chain(request.page_ids.iter().copied().map(Scope::Page))
            .chain(request.functions.iter().map(function).map(Scope::Function))
            .chain(labels.as_ref().unwrap_or(&request.tables).iter().map(|it| Scope::Table(it)))
            .chain(request.tags.iter().map(|name| Scope::Tag(name)))
            .chain(request.all_tables.then_some(Scope::Database))
            .collect();
        hub.invalidate(cause, author, &scopes)
    }
}
