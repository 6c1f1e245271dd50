//! One override or block, and the stored form of a page of them.
//!
//! ```text
//! page    "C" version:1 record*
//! record  until:8 id_length:2 text_length:2 id text
//! ```

use crate::Timestamp;

const FORMAT: &[u8] = b"C\x01";

/// An override or a block, as a store keeps it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ControlRecord {
    // Shared, since each change copies the page that it falls on.
    id: std::sync::Arc<str>,
    text: std::sync::Arc<str>,
    until: Timestamp,
}

impl ControlRecord {
    /// A record, unless the id or the text is over 65,535 bytes.
    pub fn new(id: &str, text: &str, until: Timestamp) -> Option<Self> {
        let fits = id.len().max(text.len()) <= u16::MAX.into();
        fits.then(|| Self { id: id.into(), text: text.into(), until })
    }

    /// Its name. A record replaces any other of the same name.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// What it says.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// When it ends, on the store's clock.
    pub fn until(&self) -> Timestamp {
        self.until
    }

    /// A page in the stored format, version 1.
    pub fn encode_page(records: &[Self]) -> Vec<u8> {
        let mut bytes = FORMAT.to_vec();
        for Self { id, text, until } in records {
            bytes.extend(until.as_micros().to_le_bytes());
            bytes.extend([id, text].map(|it| (it.len() as u16).to_le_bytes()).as_flattened());
            bytes.extend_from_slice(id.as_bytes());
            bytes.extend_from_slice(text.as_bytes());
        }
        bytes
    }

    /// The records of a page, or `None` if it is damaged or of another version.
    pub fn decode_page(bytes: &[u8]) -> Option<Vec<Self>> {
        let (mut rest, mut records) = (bytes.strip_prefix(FORMAT)?, Vec::new());
        while !rest.is_empty() {
            let until = u64::from_le_bytes(rest.split_off(..8)?.try_into().ok()?);
            let mut length = || Some(u16::from_le_bytes(rest.split_off(..2)?.try_into().ok()?));
            let lengths = [length()?, length()?];
            let [id, text] =
                lengths.map(|length| str::from_utf8(rest.split_off(..length.into())?).ok());
            records.push(Self::new(id?, text?, Timestamp::from_micros(until))?);
        }
        Some(records)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_page_reads_back_whole_and_a_torn_one_not_at_all() {
        let record = ControlRecord::new("block user:é", "{}", Timestamp::from_micros(7)).unwrap();
        let bytes = ControlRecord::encode_page(std::slice::from_ref(&record));
        assert_eq!(ControlRecord::decode_page(&bytes), Some(vec![record]));
        assert!((3..bytes.len()).all(|end| ControlRecord::decode_page(&bytes[..end]).is_none()));
    }
}
