//! A policy as a section of the app's own configuration, in any format that serde reads.

use std::fmt;
use std::rc::Rc;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::field::{Field, Lines};
use super::settings;
use super::tree::{MAX_DEPTH, Node, TOO_DEEP, Value};
use crate::policy::{Policy, PolicyError};

/// With its `arbitrary_precision` feature, serde_json gives each number as a map with this one key.
const JSON_NUMBER: &str = "$serde_json::private::Number";

/// Reads the fields of a policy file, and checks them in the same way. An error names the field.
/// Numbers and flags may be strings, as they are in environment variables.
///
/// ```
/// #[derive(serde::Deserialize)]
/// struct Config {
///     port: u16,
///     limits: tower_weir::Policy,
/// }
///
/// let text = r#"{"port": 80, "limits": {"rules": [{"name": "all", "limit": "5/minute"}]}}"#;
/// let config: Config = serde_json::from_str(text)?;
/// assert_eq!(config.limits.rules()[0].name(), "all");
/// # Ok::<(), serde_json::Error>(())
/// ```
///
/// The format must describe itself, as TOML, JSON and YAML do. Paths of key files are relative to
/// the working directory. The first language of a `message` is its default, so the format must keep
/// the order of a map where there are several: `toml` and `config` need their `preserve_order`
/// feature for that.
impl<'de> Deserialize<'de> for Policy {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let tree = NodeReader { depth: 0 }.deserialize(deserializer)?;
        let builder = settings::read(&Field::root(&tree, &Lines::default()));
        let builder = builder.map_err(|(_, problem)| PolicyError::from(problem));
        builder.and_then(|builder| builder.build()).map_err(D::Error::custom)
    }
}

#[derive(Clone, Copy)]
struct NodeReader {
    /// How many lists and maps are around the node.
    depth: usize,
}

impl NodeReader {
    fn inside<E: Error>(self) -> Result<Self, E> {
        if self.depth < MAX_DEPTH {
            Ok(Self { depth: self.depth + 1 })
        } else {
            Err(E::custom(TOO_DEEP))
        }
    }
}

impl<'de> DeserializeSeed<'de> for NodeReader {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        deserializer.deserialize_any(self)
    }
}

fn node(value: Value) -> Node {
    Node { line: 0, value: Rc::new(value) }
}

fn text(scalar: impl fmt::Display) -> Node {
    node(Value::Text(scalar.to_string()))
}

impl<'de> Visitor<'de> for NodeReader {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text, a number, a flag, a list or a map in a rate-limit policy")
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        Ok(text(value.trim()))
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(text(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(text(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(text(value))
    }

    fn visit_i128<E>(self, value: i128) -> Result<Node, E> {
        Ok(text(value))
    }

    fn visit_u128<E>(self, value: u128) -> Result<Node, E> {
        Ok(text(value))
    }

    /// `2.0` keeps its point, and is no whole number, just as in a file.
    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        Ok(text(format_args!("{value:?}")))
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(node(Value::Null))
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(node(Value::Null))
    }

    fn visit_some<D: Deserializer<'de>>(self, inner: D) -> Result<Node, D::Error> {
        self.inside()?.deserialize(inner)
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, inner: D) -> Result<Node, D::Error> {
        self.inside()?.deserialize(inner)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let (inside, mut items) = (self.inside()?, Vec::new());
        while let Some(item) = list.next_element_seed(inside)? {
            items.push(item);
        }
        Ok(node(Value::List(items)))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (inside, mut entries) = (self.inside()?, Vec::new());
        while let Some(entry) = map.next_entry_seed(inside, inside)? {
            entries.push(entry);
        }
        Ok(match &entries[..] {
            [(key, number)] if matches!(&*key.value, Value::Text(key) if key == JSON_NUMBER) => {
                number.clone()
            }
            _ => node(Value::Map(entries)),
        })
    }
}
