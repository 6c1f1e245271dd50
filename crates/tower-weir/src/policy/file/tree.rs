//! A policy as a tree of text, whichever format it came in.
//!
//! Scalars stay text, so that `no`, `1e3` and `010` mean what the field they stand in says.

use std::rc::Rc;

pub(super) const MAX_DEPTH: usize = 16;
pub(super) const TOO_DEEP: &str =
    "this is nested over 16 deep, which no policy needs; check the brackets";

#[derive(Clone)]
pub(super) struct Node {
    /// 0 where the format tells no lines.
    pub(super) line: usize,
    pub(super) value: Rc<Value>,
}

pub(super) enum Value {
    Null,
    Text(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}
