//! A rule's own words for a refusal, by language.

const MAX_LANGUAGES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    /// A lower-case language tag.
    pub(crate) language: Option<String>,
    text: String,
}

impl Message {
    pub(super) fn new(language: Option<&str>, text: &str) -> Result<Self, String> {
        let language = language.map(|tag| tag.trim().to_lowercase().replace('_', "-"));
        let is_subtag = |part: &str| {
            (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        if let Some(tag) = language.as_ref().filter(|tag| !tag.split('-').all(is_subtag)) {
            return Err(format!("{tag:?} is not a language tag; write one like `en` or `pt-BR`"));
        }
        if text.trim().is_empty() {
            return Err("the message is empty; write one, or leave the field out".into());
        }
        for (name, _) in text.split('{').skip(1).filter_map(|rest| rest.split_once('}')) {
            if !matches!(name, "retry_after" | "limit") {
                return Err(format!(
                    "{{{name}}} cannot be filled in; there are {{retry_after}} and {{limit}}"
                ));
            }
        }
        Ok(Self { language, text: text.trim().to_owned() })
    }

    /// This message, if it can join the earlier ones of its rule.
    pub(super) fn after(self, earlier: &[Self]) -> Result<Self, String> {
        if earlier.len() >= MAX_LANGUAGES {
            return Err(format!("there are over {MAX_LANGUAGES} languages; keep fewer"));
        }
        if earlier.iter().any(|other| other.language == self.language) {
            return Err("this language has a message already; keep one".into());
        }
        Ok(self)
    }

    /// The best of `messages` for an `Accept-Language` value, else the first.
    pub(crate) fn choose<'a>(messages: &'a [Self], accepted: &str) -> Option<&'a Self> {
        let mut best: Option<(f32, &Self)> = None;
        for range in accepted.split(',').take(32) {
            let (tag, weight) = range.split_once(';').unwrap_or((range, "q=1"));
            let weight = weight
                .trim()
                .strip_prefix(['q', 'Q'])
                .and_then(|rest| rest.strip_prefix('=')?.parse().ok());
            if let Some(weight) =
                weight.filter(|weight| *weight > best.map_or(0.0, |(best, _)| best))
                && let Some(message) = Self::in_language(messages, tag.trim())
            {
                best = Some((weight, message));
            }
        }
        best.map(|(_, message)| message).or(messages.first())
    }

    fn in_language<'a>(messages: &'a [Self], tag: &str) -> Option<&'a Self> {
        fn primary(tag: &str) -> &str {
            tag.split('-').next().unwrap_or(tag)
        }
        let find = |is: &dyn Fn(&str) -> bool| {
            messages.iter().find(|message| message.language.as_deref().is_some_and(is))
        };
        find(&|own| own.eq_ignore_ascii_case(tag))
            .or_else(|| find(&|own| own.eq_ignore_ascii_case(primary(tag))))
            .or_else(|| find(&|own| primary(own).eq_ignore_ascii_case(primary(tag))))
    }

    /// `None` if the text names a wait and no wait can help.
    pub(crate) fn fill(&self, retry_after: Option<u64>, limit: u64) -> Option<String> {
        let text = self.text.replace("{limit}", &limit.to_string());
        match retry_after {
            Some(seconds) => Some(text.replace("{retry_after}", &seconds.to_string())),
            None => Some(text).filter(|text| !text.contains("{retry_after}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_language_follows_weights_and_falls_back_to_the_first() {
        let messages = ["ja", "en", "pt-BR"].map(|tag| Message::new(Some(tag), "text").unwrap());
        for (accepted, chosen) in [
            ("", "ja"),
            ("EN-gb", "en"),
            ("fr, en;q=0.5, ja;q=0.4", "en"),
            ("ja;q=0.1, pt", "pt-br"),
            ("en;q=0, de", "ja"),
            ("en;q=NaN, *", "ja"),
        ] {
            assert_eq!(
                Message::choose(&messages, accepted).unwrap().language.as_deref(),
                Some(chosen),
                "{accepted}"
            );
        }
    }
}
