//! Overrides and blocks in memory, where the copy is the list itself.

use std::fmt;
use std::future::ready;
use std::sync::Arc;
use std::time::Duration;

use super::table::Table;
use crate::{
    ControlFuture, ControlList, ControlRecord, ControlStore, Scope, State, StoreError,
    StoreErrorKind, Timestamp,
};

pub(super) struct MemoryControls {
    table: Arc<Table>,
    list: Arc<ControlList>,
}

impl MemoryControls {
    pub(super) fn new(table: &Arc<Table>, namespace: &str) -> Self {
        let list = table.controls.lock().entry(namespace.to_owned()).or_default().clone();
        Self { table: table.clone(), list }
    }
}

impl fmt::Debug for MemoryControls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryControls").finish_non_exhaustive()
    }
}

impl ControlStore for MemoryControls {
    fn list(&self) -> &Arc<ControlList> {
        &self.list
    }

    fn now(&self) -> Timestamp {
        self.table.now()
    }

    fn refresh(&self) -> ControlFuture<'_, ()> {
        Box::pin(ready(Ok(())))
    }

    fn wake(&self, _: Duration) -> ControlFuture<'_, ()> {
        self.refresh()
    }

    fn replace<'a>(
        &'a self,
        id: &'a str,
        record: Option<&'a ControlRecord>,
    ) -> ControlFuture<'a, Option<ControlRecord>> {
        Box::pin(async move {
            let _one_change_at_a_time = self.table.controls.lock();
            let (position, page, replaced) = self.list.draft(id, record, self.now())?;
            self.list.set_pages([(position, page)]);
            Ok(replaced)
        })
    }

    fn banned<'a>(&'a self, _: &'a [Scope]) -> ControlFuture<'a, Vec<(Scope, String, State)>> {
        let cause = "the memory store knows subjects only by a hash, so it cannot name the banned; \
                     the audit events do";
        Box::pin(ready(Err(StoreError::new(StoreErrorKind::Unsupported, cause))))
    }
}
