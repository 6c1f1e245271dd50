//! Finds every mention of one field in a JSON document, building nothing of the rest.

use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::Values;
use crate::identity::claims::nested_path;
use crate::matching::Disputed;

pub(super) fn is_document(body: &[u8]) -> bool {
    serde_json::from_slice::<IgnoredAny>(body).is_ok()
}

/// A name counts both as it is and as a path, since a handler may mean either.
pub(super) fn read(body: &[u8], name: &str, values: &mut Values) -> Result<(), Disputed> {
    for path in [vec![name.to_owned()], nested_path(name)].iter().filter(|path| !path.is_empty()) {
        let mut document = serde_json::Deserializer::from_slice(body);
        // A pointer into a list, like `/0/email`, is not a key that such a document could lack.
        let is_lenient = path.len() == 1 && name.starts_with('/') && path[0] == name;
        let search = Search { path, values, is_lenient };
        search.deserialize(&mut document).and_then(|()| document.end()).map_err(|_| Disputed)?;
    }
    Ok(())
}

/// Looks within one value for what `path` leads to.
struct Search<'a> {
    path: &'a [String],
    values: &'a mut Values,
    /// Whether a list in the place of an object only means that the field is absent.
    is_lenient: bool,
}

impl Search<'_> {
    fn found<E: de::Error>(self, value: impl fmt::Display) -> Result<(), E> {
        // A string or number in the place of an object may be all that a handler needs.
        let is_right = self.path.is_empty() && self.values.add(&value.to_string()).is_ok();
        if is_right { Ok(()) } else { Err(disputed()) }
    }

    fn further(&mut self) -> Search<'_> {
        Search { path: &self.path[1..], values: self.values, is_lenient: false }
    }
}

fn disputed<E: de::Error>() -> E {
    E::custom("the field has no single value")
}

impl<'de> DeserializeSeed<'de> for Search<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Search<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_str<E: de::Error>(self, value: &str) -> Result<(), E> {
        self.found(value)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.found(value)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.found(value)
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.found(value)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.found(value)
    }

    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        Search { path: &[], ..self }.found("")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        let wanted = self.path.first().ok_or_else(disputed)?;
        while let Some(key) = map.next_key::<String>()? {
            // Handlers with aliases, and those in other languages, take keys in any letter case.
            if key.eq_ignore_ascii_case(wanted) {
                map.next_value_seed(self.further())?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    /// serde fills a struct from a list, by position, so a list where an object belongs hides the field.
    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<(), A::Error> {
        let wanted = self.path.first().and_then(|key| key.parse::<usize>().ok());
        if wanted.is_none() && !self.is_lenient {
            return Err(disputed());
        }
        for position in 0.. {
            let item = match wanted == Some(position) {
                true => list.next_element_seed(self.further())?,
                false => list.next_element::<IgnoredAny>()?.map(drop),
            };
            if item.is_none() {
                break;
            }
        }
        Ok(())
    }
}
