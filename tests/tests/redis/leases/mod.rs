//! Rules with `lease: true`: on a paused clock, and then in real processes on a real Redis.

mod changes;
mod distant;
mod fleets;
mod mistakes;
mod processes;
mod rig;
mod serving;
mod simulation;
