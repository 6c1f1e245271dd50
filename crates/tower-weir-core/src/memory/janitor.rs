//! One thread that frees run-out counters in every memory store, and ends with the last of them.
//!
//! It is a thread rather than a task so that the store needs no runtime.

use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use super::table::Table;

struct Janitor {
    stores: Vec<Weak<Table>>,
    running: bool,
}

static JANITOR: Mutex<Janitor> = Mutex::new(Janitor { stores: Vec::new(), running: false });

pub(super) fn look_after(store: &Arc<Table>) {
    let mut janitor = JANITOR.lock();
    janitor.stores.push(Arc::downgrade(store));
    if !janitor.running {
        // Without the thread a store still keeps to its capacity, by evicting what has run out.
        janitor.running = thread::Builder::new().name("weir-janitor".into()).spawn(run).is_ok();
    }
}

fn run() {
    loop {
        thread::sleep(Duration::from_secs(1));
        let stores = {
            let mut janitor = JANITOR.lock();
            janitor.stores.retain(|store| store.strong_count() > 0);
            janitor.running = !janitor.stores.is_empty();
            janitor.stores.clone()
        };
        if stores.is_empty() {
            return;
        }
        stores.iter().filter_map(Weak::upgrade).for_each(|store| store.sweep());
    }
}
