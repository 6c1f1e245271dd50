//! The limits of one tier.

use tower_weir_core::Limit;

const MAX_LIMITS: usize = 16;

/// One limit or several: a [`Limit`], text like `"60/minute"` or `"unlimited"`, or an array or
/// vector of either.
pub trait IntoLimits: sealed::Sealed {}

impl<T: sealed::Sealed> IntoLimits for T {}

#[expect(unnameable_types, reason = "this is what seals `IntoLimits`")]
mod sealed {
    use super::Limit;

    pub trait Sealed {
        /// `None` stands for `unlimited`.
        #[doc(hidden)]
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String>;
    }

    impl Sealed for Limit {
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String> {
            limits.push(Some(self));
            Ok(())
        }
    }

    impl Sealed for &str {
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String> {
            limits.push(super::parse(self)?);
            Ok(())
        }
    }

    impl Sealed for String {
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String> {
            self.as_str().add_to(limits)
        }
    }

    impl<T: Sealed> Sealed for Vec<T> {
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String> {
            self.into_iter().try_for_each(|item| item.add_to(limits))
        }
    }

    impl<T: Sealed, const N: usize> Sealed for [T; N] {
        fn add_to(self, limits: &mut Vec<Option<Limit>>) -> Result<(), String> {
            Vec::from(self).add_to(limits)
        }
    }
}

/// `None` stands for `unlimited`.
pub(super) fn parse(text: &str) -> Result<Option<Limit>, String> {
    if text.trim().eq_ignore_ascii_case("unlimited") {
        return Ok(None);
    }
    text.parse().map(Some).map_err(|error: tower_weir_core::LimitError| error.to_string())
}

/// Limits that can apply together. An empty list is `unlimited`.
pub(crate) fn checked(limits: impl IntoLimits) -> Result<Vec<Limit>, String> {
    let mut items = Vec::new();
    limits.add_to(&mut items)?;
    combine(&items)
}

pub(super) fn combine(items: &[Option<Limit>]) -> Result<Vec<Limit>, String> {
    let limits: Vec<Limit> = items.iter().flatten().copied().collect();
    if items.is_empty() {
        return Err("the list is empty; give a limit, or `unlimited`".into());
    }
    if items.len() > 1 && limits.len() < items.len() {
        return Err(
            "`unlimited` contradicts the other limits in the list; keep one or the other".into()
        );
    }
    if limits.len() > MAX_LIMITS {
        return Err(format!(
            "there are over {MAX_LIMITS} limits in the list; keep those that bind"
        ));
    }
    for (index, limit) in limits.iter().enumerate() {
        let counter = |limit: &Limit| (!limit.is_in_flight()).then(|| limit.period());
        if let Some(twin) = limits[..index].iter().find(|it| counter(it) == counter(limit)) {
            let shared = if limit.is_in_flight() { "their places" } else { "one period's counter" };
            return Err(format!(
                "{twin} and {limit} would share {shared}; keep one, or give the other a rule of its own"
            ));
        }
    }
    Ok(limits)
}
