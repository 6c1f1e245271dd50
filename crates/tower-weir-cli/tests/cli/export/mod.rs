//! `weir export`, against the limiter itself, a real nginx and AWS's API model.

mod aws_waf;
mod nginx_rates;
mod nginx_scope;
mod rig;
mod selection;
