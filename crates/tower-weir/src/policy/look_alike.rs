//! Characters that cannot be seen, or pass for ASCII ones. Web pages, word processors and input
//! methods put them into text that is pasted or typed.

use std::fmt;

const FOREIGN_LETTERS: &str = "аеорсухіѕјАВЕКМНОРСТХοΑΒΕΗΙΚΜΝΟΡΤΧ";
/// What each of those passes for.
const LATIN_LETTERS: &str = "aeopcyxisjABEKMHOPCTXoABEHIKMNOPTX";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct LookAlike {
    character: char,
    name: &'static str,
    /// What its author meant by it. Nothing, for one that is invisible.
    pub(super) plain: Option<char>,
}

impl LookAlike {
    pub(super) fn of(character: char) -> Option<Self> {
        let (name, plain) = match character {
            '\t' => ("a tab", Some(' ')),
            '\n' | ' '..='~' => return None,
            '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", Some(' ')),
            '\u{3000}' => ("a full-width space", Some(' ')),
            '\u{85}' | '\u{2028}' | '\u{2029}' => ("an invisible line separator", None),
            _ if character.is_control() => ("an invisible control character", None),
            _ if character.is_whitespace() => ("a typographic space", Some(' ')),
            '\u{ad}' => ("an invisible soft hyphen", None),
            '\u{200b}' => ("an invisible zero-width space", None),
            '\u{200c}' | '\u{200d}' | '\u{2060}' => ("an invisible zero-width joiner", None),
            '\u{feff}' => ("an invisible byte-order mark", None),
            '\u{61c}'
            | '\u{200e}'
            | '\u{200f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => ("an invisible mark of text direction", None),
            '\u{fe00}'..='\u{fe0f}' => ("an invisible variation selector", None),
            '“' | '”' | '„' | '‟' | '″' | '«' | '»' => {
                ("a typographic quote", Some('"'))
            }
            '‘' | '’' | '‚' | '‛' | '′' | '´' => ("a typographic quote", Some('\'')),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", Some('-')),
            '•' => ("a bullet", Some('-')),
            '\u{2044}' | '\u{2215}' => ("a fraction slash", Some('/')),
            '∗' => ("a mathematical asterisk", Some('*')),
            '×' => ("a multiplication sign", Some('x')),
            '、' => ("an ideographic comma", Some(',')),
            '：' => ("a full-width colon", Some(':')),
            '！'..='～' => {
                ("a full-width character", char::from_u32(u32::from(character) - 0xfee0))
            }
            _ => {
                let index = FOREIGN_LETTERS.chars().position(|letter| letter == character)?;
                ("a Cyrillic or Greek letter", LATIN_LETTERS.chars().nth(index))
            }
        };
        Some(Self { character, name, plain })
    }

    /// Letters and digits of other scripts are at home in a name.
    pub(super) fn is_odd_in_any_language(&self) -> bool {
        !self.character.is_alphanumeric()
    }

    pub(super) fn fix(&self) -> String {
        match self.plain {
            _ if self.character == '\t' => "separate and indent with spaces, not tabs".into(),
            Some(' ') => "use ordinary spaces".into(),
            Some(plain) => format!("type `{plain}` in its place"),
            None => "delete it, or type the line again".into(),
        }
    }
}

/// Like `a no-break space (U+00A0)`.
impl fmt::Display for LookAlike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (U+{:04X})", self.name, u32::from(self.character))
    }
}
