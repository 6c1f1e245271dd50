//! A serializer that writes nothing. It keeps the wanted claims, each as `serde_json` would spell
//! it, and passes the others over unvisited.

use std::sync::Arc;

use serde::ser::{self, Serialize, Serializer};
use serde_json::{Error, Value};

use super::wanted::{Field, Use, WantedClaims};
use crate::Caller;
use crate::identity::caller::tier_name;

/// The struct names under which `serde_json` serializes raw JSON, and numbers of any precision.
const RAW_VALUE: &str = "$serde_json::private::RawValue";
const RAW_NUMBER: &str = "$serde_json::private::Number";

#[inline]
pub(super) fn read(wanted: &WantedClaims, claims: &impl Serialize) -> Option<Arc<Caller>> {
    let mut caller = Arc::default();
    let mut found = CallerSoFar {
        caller: Arc::get_mut(&mut caller)?,
        ranks: [usize::MAX; 6],
        issuer: String::new(),
    };
    claims.serialize(Reader::Value(wanted, &mut found)).ok()?;
    if wanted.separates_issuers {
        found.caller.qualify_names(&found.issuer);
    }
    Some(caller)
}

/// With the rank of the claim that gave each of its fields.
struct CallerSoFar<'w> {
    caller: &'w mut Caller,
    ranks: [usize; 6],
    issuer: String,
}

impl CallerSoFar<'_> {
    fn take(&mut self, Use { field, rank, splits }: &Use, text: &str) {
        let Self { caller, ranks: [user, client, org, tiers, roles, billing_day], issuer } = self;
        let (best, list) = match field {
            Field::User => return keep_best(&mut caller.user, user, *rank, text),
            Field::Client => return keep_best(&mut caller.client, client, *rank, text),
            Field::Org => return keep_best(&mut caller.org, org, *rank, text),
            Field::KeyPart(name) => return caller.claims.push((name.clone(), *rank, text.into())),
            Field::Issuer => return text.clone_into(issuer),
            Field::BillingDay => {
                // Some issuers write every number as a float.
                let day = text.trim().trim_end_matches(".0").parse().ok();
                let day = day.filter(|day| (1..=31).contains(day));
                if day.is_some() && rank <= billing_day {
                    (caller.billing_day, *billing_day) = (day, *rank);
                }
                return;
            }
            Field::Tiers => (tiers, &mut caller.tiers),
            Field::Roles => (roles, &mut caller.roles),
        };
        if rank < best {
            *best = *rank;
            list.clear();
        }
        let spell = |text| if let Field::Tiers = field { tier_name(text) } else { text.into() };
        match splits {
            _ if rank > best => {}
            true => list.extend(text.split_ascii_whitespace().map(spell)),
            false => list.push(spell(text)),
        }
    }
}

fn keep_best<T: for<'a> From<&'a str>>(
    field: &mut Option<T>,
    best: &mut usize,
    rank: usize,
    text: &str,
) {
    if rank <= *best {
        (*field, *best) = (Some(text.into()), rank);
    }
}

/// Takes in one value.
enum Reader<'w, 'f> {
    Value(&'w WantedClaims, &'f mut CallerSoFar<'w>),
    /// An item of the wanted value, which is a list. Only tiers and roles take lists.
    Item(&'w WantedClaims, &'f mut CallerSoFar<'w>),
    /// A key of the wanted value, which is a map. It finds the child of that key.
    Key(&'w WantedClaims, &'f mut Option<&'w WantedClaims>),
    Unwanted,
}

impl<'w, 'f> Reader<'w, 'f> {
    fn scalar(self, text: &str, suits: impl Fn(&Field) -> bool) -> Result<(), Error> {
        let is_item = matches!(self, Self::Item(..));
        match self {
            Self::Value(wanted, found) | Self::Item(wanted, found) if !text.is_empty() => {
                let takes_lists = |field: &Field| matches!(field, Field::Tiers | Field::Roles);
                for used in wanted.uses.iter().filter(|used| suits(&used.field)) {
                    if !is_item || takes_lists(&used.field) {
                        found.take(used, text);
                    }
                }
            }
            Self::Key(wanted, child) => *child = wanted.child(text),
            _ => {}
        }
        Ok(())
    }

    /// What lies under `key`, within this value.
    fn at(self, key: &str) -> Self {
        match self {
            Self::Value(wanted, found) => {
                wanted.child(key).map_or(Self::Unwanted, |child| Self::Value(child, found))
            }
            _ => Self::Unwanted,
        }
    }

    fn members(self) -> Result<Members<'w, 'f>, Error> {
        Ok(Members { of: self, items: 0, next: None })
    }

    fn again(&mut self) -> Reader<'w, '_> {
        match self {
            Self::Value(wanted, found) => Reader::Value(wanted, found),
            Self::Item(wanted, found) => Reader::Item(wanted, found),
            Self::Key(..) | Self::Unwanted => Reader::Unwanted,
        }
    }

    #[inline]
    fn visit<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        if let Self::Unwanted = self { Ok(()) } else { value.serialize(self) }
    }
}

macro_rules! integers {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, number: $type) -> Result<(), Error> {
            self.serialize_str(itoa::Buffer::new().format(number))
        }
    )*};
}

impl<'w, 'f> Serializer for Reader<'w, 'f> {
    type Ok = ();
    type Error = Error;
    type SerializeSeq = Members<'w, 'f>;
    type SerializeTuple = Members<'w, 'f>;
    type SerializeTupleStruct = Members<'w, 'f>;
    type SerializeTupleVariant = Members<'w, 'f>;
    type SerializeMap = Members<'w, 'f>;
    type SerializeStruct = Members<'w, 'f>;
    type SerializeStructVariant = Members<'w, 'f>;

    integers!(serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64);
    integers!(serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64);
    integers!(serialize_i128: i128, serialize_u128: u128);

    fn serialize_str(self, text: &str) -> Result<(), Error> {
        self.scalar(text, |_| true)
    }

    fn serialize_bool(self, flag: bool) -> Result<(), Error> {
        self.scalar(if flag { "true" } else { "false" }, |field| matches!(field, Field::KeyPart(_)))
    }

    fn serialize_f32(self, number: f32) -> Result<(), Error> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<(), Error> {
        let number = serde_json::Number::from_f64(number);
        number.map_or(Ok(()), |number| self.serialize_str(&number.to_string()))
    }

    fn serialize_char(self, char: char) -> Result<(), Error> {
        self.serialize_str(char.encode_utf8(&mut [0; 4]))
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Result<(), Error> {
        self.collect_seq(bytes)
    }

    fn serialize_none(self) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<(), Error> {
        self.visit(value)
    }

    fn serialize_unit(self) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_unit_struct(self, _: &str) -> Result<(), Error> {
        Ok(())
    }

    fn serialize_unit_variant(self, _: &str, _: u32, variant: &str) -> Result<(), Error> {
        self.serialize_str(variant)
    }

    fn serialize_newtype_struct<T>(self, _: &str, value: &T) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        self.visit(value)
    }

    fn serialize_newtype_variant<T>(
        self,
        _: &str,
        _: u32,
        key: &str,
        value: &T,
    ) -> Result<(), Error>
    where
        T: Serialize + ?Sized,
    {
        self.at(key).visit(value)
    }

    fn serialize_seq(self, _: Option<usize>) -> Result<Members<'w, 'f>, Error> {
        self.members()
    }

    fn serialize_tuple(self, _: usize) -> Result<Members<'w, 'f>, Error> {
        self.members()
    }

    fn serialize_tuple_struct(self, _: &str, _: usize) -> Result<Members<'w, 'f>, Error> {
        self.members()
    }

    fn serialize_tuple_variant(
        self,
        _: &str,
        _: u32,
        key: &str,
        _: usize,
    ) -> Result<Members<'w, 'f>, Error> {
        self.at(key).members()
    }

    fn serialize_map(self, _: Option<usize>) -> Result<Members<'w, 'f>, Error> {
        self.members()
    }

    fn serialize_struct(self, _: &str, _: usize) -> Result<Members<'w, 'f>, Error> {
        self.members()
    }

    fn serialize_struct_variant(
        self,
        _: &str,
        _: u32,
        key: &str,
        _: usize,
    ) -> Result<Members<'w, 'f>, Error> {
        self.at(key).members()
    }
}

/// Takes in the items of a list, or the entries of a map or struct.
struct Members<'w, 'f> {
    of: Reader<'w, 'f>,
    items: usize,
    /// What the key that came last leads to.
    next: Option<&'w WantedClaims>,
}

impl Members<'_, '_> {
    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        let Reader::Value(wanted, found) = &mut self.of else { return Ok(()) };
        if let Some(child) = wanted.item(self.items) {
            value.serialize(Reader::Value(child, found))?;
        }
        self.items += 1;
        if wanted.uses.is_empty() { Ok(()) } else { value.serialize(Reader::Item(wanted, found)) }
    }

    #[inline]
    fn field<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result<(), Error> {
        match key {
            RAW_NUMBER => self.of.again().visit(value),
            RAW_VALUE => match serde_json::to_value(value)? {
                Value::String(json) => self.of.again().visit(&json.parse::<Value>()?),
                _ => Ok(()),
            },
            _ => self.of.again().at(key).visit(value),
        }
    }
}

macro_rules! members {
    ($($trait:ident::$method:ident($($key:ident)?) => $handler:ident),*) => {$(
        impl ser::$trait for Members<'_, '_> {
            type Ok = ();
            type Error = Error;

            #[inline]
            fn $method<T>(&mut self, $($key: &'static str,)? value: &T) -> Result<(), Error>
            where
                T: Serialize + ?Sized,
            {
                self.$handler($($key,)? value)
            }

            fn end(self) -> Result<(), Error> {
                Ok(())
            }
        }
    )*};
}

members! {
    SerializeSeq::serialize_element() => item,
    SerializeTuple::serialize_element() => item,
    SerializeTupleStruct::serialize_field() => item,
    SerializeTupleVariant::serialize_field() => item,
    SerializeStruct::serialize_field(key) => field,
    SerializeStructVariant::serialize_field(key) => field
}

impl ser::SerializeMap for Members<'_, '_> {
    type Ok = ();
    type Error = Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Error> {
        let Reader::Value(wanted, _) = self.of else { return Ok(()) };
        key.serialize(Reader::Key(wanted, &mut self.next))
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Error> {
        match (self.next.take(), &mut self.of) {
            (Some(child), Reader::Value(_, found)) => value.serialize(Reader::Value(child, found)),
            _ => Ok(()),
        }
    }

    fn end(self) -> Result<(), Error> {
        Ok(())
    }
}
