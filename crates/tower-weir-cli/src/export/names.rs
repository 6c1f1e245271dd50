//! Names for exported rules.

use flate2::Crc;
use tower_weir::policy::EdgeRule;

/// Like `weir_floor_1a2b3c4d`, with at most `longest` characters of the rule's name.
///
/// It has only letters, digits and `_`. The checksum tells apart the rules that this would confuse,
/// and those of other policies. It does not depend on the rule's place, so an edge that reloads
/// keeps each rule's counts.
pub(super) fn identifier(rule: &EdgeRule, longest: usize) -> String {
    let name = rule.name().to_ascii_lowercase();
    let mut checksum = Crc::new();
    checksum.update(format!("{} {name}", rule.namespace()).as_bytes());
    let plain = name.chars().take(longest).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
    format!("weir_{}_{:08x}", plain.collect::<String>(), checksum.sum())
}
