//! The example apps from end to end, the responses that callers get, and the limiter from code.

#[macro_use]
mod rig;

mod accounts;
mod bodies;
mod completions;
mod costs;
mod custom_parts;
mod direct;
mod documents;
mod endings;
mod graphql;
mod grpc;
mod grpc_streams;
mod handlers;
mod headers;
mod marketplace;
mod near_limit;
mod outages;
mod recipes;
mod refusals;
mod resolver;
mod resolver_faults;
mod sections;
mod simulations;
mod spam_check;
