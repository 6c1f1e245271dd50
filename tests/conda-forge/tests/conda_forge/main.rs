//! Tests that need servers which only conda-forge has. `.ci/conda-forge` installs them and runs this.

mod old_redis;
mod readme;
