//! Changes to the store that no request waits for, so that a shutdown can.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::RwLock;
use tokio::task::JoinHandle;

/// Each errand holds a read lock, so whoever gets the write lock has seen them all end.
#[derive(Default)]
pub(crate) struct Errands(Arc<RwLock<()>>);

impl Errands {
    /// Runs `errand`, which must have a deadline, as a task. `None` outside a runtime.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        errand: impl Future<Output = T> + Send + 'static,
    ) -> Option<JoinHandle<T>> {
        // This fails while `finish` waits, so that steady traffic cannot keep it waiting.
        let under_way = self.0.clone().try_read_owned();
        Some(Handle::try_current().ok()?.spawn(async move {
            let _under_way = under_way;
            errand.await
        }))
    }

    /// Waits for those that have been started.
    pub(crate) async fn finish(&self) {
        drop(self.0.write().await);
    }
}
