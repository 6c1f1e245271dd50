//! The third step: what each rule makes of an attempt.
//!
//! It takes the matched rules and the caller, and gives a [`Plan`]: for each rule the subject, the
//! limits and the cost, or why it has none. `rule` and `tiers` hold what is worked out once, when
//! the policy loads; `key` turns a rule's key into a [`Subject`]; `controls` has the
//! overrides and blocks in force.
//!
//! Nothing here reads or changes a counter.

mod address_text;
mod bypass;
mod controls;
mod key;
mod planner;
mod rule;
mod rule_plan;
mod spellings;
mod subject;
mod tiers;

pub(crate) use planner::Planner;
pub(crate) use rule::{CompiledRule, CostFn, KeyType};
pub(crate) use rule_plan::{Block, Plan, RulePlan, Treatment};
pub(crate) use subject::Subject;
pub(crate) use tiers::{LimitLabel, TierLimits};
