//! Overrides and blocks: `pages` reads and writes them, `follow` does so again and again while the
//! app has requests, and `bans` searches the counters for those who are banned.

mod bans;
mod follow;
mod pages;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use follow::Follower;
use pages::Pages;
use tokio::runtime::Handle;
use tower_weir_core::{
    ControlFuture, ControlList, ControlRecord, ControlStore, Scope, State, Timestamp,
};

use crate::failure::Failure;
use crate::router::Router;

pub(crate) struct RedisControls {
    pages: Arc<Pages>,
    follower: Follower,
}

impl RedisControls {
    pub(crate) fn start(router: Arc<Router>, namespace: &str, runtime: &Handle) -> Self {
        let pages = Arc::new(Pages::new(router, namespace));
        Self { follower: Follower::start(&pages, runtime), pages }
    }
}

impl ControlStore for RedisControls {
    fn list(&self) -> &Arc<ControlList> {
        &self.pages.list
    }

    fn now(&self) -> Timestamp {
        self.pages.now()
    }

    fn refresh(&self) -> ControlFuture<'_, ()> {
        self.pages.router.settings.activity.note_use();
        Box::pin(async { self.pages.refresh().await.map_err(Failure::into_error) })
    }

    fn wake(&self, patience: Duration) -> ControlFuture<'_, ()> {
        // Waiting for a server this far away would only leave the decision too little time.
        let patience = if self.pages.round_trip() < patience { patience } else { Duration::ZERO };
        Box::pin(async move {
            self.follower.wake(&self.pages.list, patience).await;
            Ok(())
        })
    }

    fn replace<'a>(
        &'a self,
        id: &'a str,
        record: Option<&'a ControlRecord>,
    ) -> ControlFuture<'a, Option<ControlRecord>> {
        self.pages.router.settings.activity.note_use();
        Box::pin(async move { self.pages.replace(id, record).await.map_err(Failure::into_error) })
    }

    fn banned<'a>(&'a self, scopes: &'a [Scope]) -> ControlFuture<'a, Vec<(Scope, String, State)>> {
        Box::pin(async {
            bans::find(&self.pages.router, scopes).await.map_err(Failure::into_error)
        })
    }
}

impl fmt::Debug for RedisControls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisControls").finish_non_exhaustive()
    }
}
