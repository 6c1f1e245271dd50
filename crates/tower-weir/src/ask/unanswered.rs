//! A plan whose charge is on its way to the store.

use crate::decision::release;
use crate::plan::Plan;

/// If the caller goes away now, nobody will learn whether the store gave it places. So dropping
/// this frees them.
pub(crate) struct Unanswered(pub(crate) Plan);

impl Unanswered {
    pub(crate) fn answered(mut self) -> Plan {
        std::mem::take(&mut self.0)
    }
}

impl Drop for Unanswered {
    fn drop(&mut self) {
        self.0.iter().for_each(|rule| release(rule, false));
    }
}
