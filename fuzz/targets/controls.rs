//! Whatever a store holds as overrides and blocks, a page that decodes stays one that decodes, and
//! a limiter that has it still decides.

#![no_main]

use std::pin::pin;
use std::task::{Context, Waker};

use libfuzzer_sys::fuzz_target;
use tower_weir::policy::Rule;
use tower_weir::store::{MemoryStore, Store, Timestamp};
use tower_weir::{Call, Limiter, Policy};
use tower_weir_core::ControlRecord;

fuzz_target!(|bytes: &[u8]| {
    let mut records = ControlRecord::decode_page(bytes).unwrap_or_default();
    let again = ControlRecord::decode_page(&ControlRecord::encode_page(&records));
    assert_eq!(again.as_ref(), Some(&records));

    // The same bytes as one record's text, which few inputs would reach through a page.
    let text = String::from_utf8_lossy(bytes);
    records.extend(ControlRecord::new("any", &text, Timestamp::from_micros(u64::MAX)));
    let store = MemoryStore::builder().capacity(8).build();
    store.controls("weir").unwrap().list().set_pages([(0, records)]);
    let policy = Policy::builder().rule(Rule::new("r").limit("1/hour")).build().unwrap();
    let limiter = Limiter::builder(policy).store(store).without_audit().build().unwrap();
    let call = Call::new("r").with_subject("user:a|ip:192.0.2.1");
    assert!(pin!(limiter.check(&call)).poll(&mut Context::from_waker(Waker::noop())).is_ready());
});
