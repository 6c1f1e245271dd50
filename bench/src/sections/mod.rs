pub mod comparison;
pub mod identity;
mod load;
pub mod memory;
mod peers;
pub mod places;
pub mod redis;
pub mod scale;
pub mod server;
