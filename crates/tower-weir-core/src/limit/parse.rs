//! Limits as people type them.

use std::str::FromStr;

use super::{Algorithm, Limit, LimitError, Period};

const IN_FLIGHT: [&str; 6] =
    ["in flight", "in-flight", "in_flight", "inflight", "concurrent", "concurrent requests"];

/// Reads `60/minute`, `60 per minute`, `5/15m`, `600 rpm`, `50k/day`, `1_000/Day`, `3 in flight`
/// or `3 concurrent`.
impl FromStr for Limit {
    type Err = LimitError;

    fn from_str(text: &str) -> Result<Self, LimitError> {
        let lower = text.trim().to_lowercase();
        if let Some(places) = IN_FLIGHT.iter().find_map(|words| lower.strip_suffix(words)) {
            return Self::in_flight(amount_of(places)?);
        }
        let (amount, period) = split(&lower).ok_or_else(|| {
            LimitError::new(format!(
                "{text:?} is not a limit; write AMOUNT/PERIOD, like `60/minute` or `5/15m`, or `3 in flight`"
            ))
        })?;
        let (period, unit) = period_and_unit(period)?;
        let limit = Self::new(amount_of(amount)?, period)?;
        // Someone who writes `24h` means a length of time, not a date.
        let counted_in_hours = period == Period::DAY && unit != Period::DAY;
        Ok(if counted_in_hours { Self { algorithm: Algorithm::Fixed, ..limit } } else { limit })
    }
}

/// Reads `minute`, `15m`, `15 minutes`, `1d` or `month`.
impl FromStr for Period {
    type Err = LimitError;

    fn from_str(text: &str) -> Result<Self, LimitError> {
        period_and_unit(&text.to_lowercase()).map(|(period, _)| period)
    }
}

/// Reads `fixed`, `calendar`, `sliding` or `token-bucket`.
impl FromStr for Algorithm {
    type Err = LimitError;

    fn from_str(text: &str) -> Result<Self, LimitError> {
        match text.trim().to_lowercase().replace(['_', ' '], "-").as_str() {
            "fixed" => Ok(Self::Fixed),
            "calendar" => Ok(Self::Calendar),
            "sliding" => Ok(Self::Sliding),
            "token-bucket" => Ok(Self::TokenBucket),
            _ => Err(LimitError::new(format!(
                "{text:?} is not an algorithm; write `fixed`, `calendar`, `sliding` or `token-bucket`"
            ))),
        }
    }
}

fn split(text: &str) -> Option<(&str, &str)> {
    const RATES: [(&str, &str); 4] = [("rps", "s"), ("rpm", "m"), ("rph", "h"), ("rpd", "d")];
    text.split_once('/')
        .or_else(|| text.split_once("per"))
        .or_else(|| RATES.iter().find_map(|(rate, unit)| Some((text.strip_suffix(rate)?, *unit))))
}

fn amount_of(text: &str) -> Result<u64, LimitError> {
    let text = text.trim();
    let number = ["requests", "request", "reqs", "req", "r"]
        .iter()
        .find_map(|noun| text.strip_suffix(noun))
        .unwrap_or(text)
        .trim_end();
    let (number, zeros) = match (number.strip_suffix('k'), number.strip_suffix('m')) {
        (Some(thousands), _) => (thousands, 3),
        (_, Some(millions)) => (millions, 6),
        _ => (number, 0),
    };
    // `1.5k` is whole. `1.000` and `1,000` mean different things in different countries.
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits = format!("{}{fraction:0<zeros$}", whole.replace('_', ""));
    if !whole.starts_with(|c: char| c.is_ascii_digit())
        || fraction.len() > zeros
        || !digits.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(LimitError::new(format!(
            "{text:?} is not an amount; write a whole number, like `1000`, `1_000` or `1k`"
        )));
    }
    digits.parse().map_err(|_| LimitError::too_large(text))
}

fn period_and_unit(text: &str) -> Result<(Period, Period), LimitError> {
    let text = text.trim();
    let refuse = |fix: &str| Err(LimitError::new(format!("{text:?} is not a period; {fix}")));
    let (count, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let count = if count.is_empty() { 1 } else { count.parse().unwrap_or(u64::MAX) };
    let unit = match unit.trim() {
        "s" | "sec" | "secs" | "second" | "seconds" => Period::SECOND,
        "m" | "min" | "mins" | "minute" | "minutes" => Period::MINUTE,
        "h" | "hr" | "hrs" | "hour" | "hours" => Period::HOUR,
        "d" | "day" | "days" => Period::DAY,
        "w" | "wk" | "week" | "weeks" => Period::from_secs(7 * 86_400)?,
        "mo" | "month" | "months" if count == 1 => return Ok((Period::MONTH, Period::MONTH)),
        "mo" | "month" | "months" | "y" | "year" | "years" => {
            return refuse("write `month`, or a number of days like `90d`");
        }
        "ms" | "millisecond" | "milliseconds" => {
            return refuse(
                "the shortest is one second; a token bucket with a small burst spaces requests more finely",
            );
        }
        _ => {
            return refuse(
                "write `second`, `minute`, `hour`, `day`, `month`, or a whole number with a unit, like `15m`",
            );
        }
    };
    Ok((Period::from_secs(count.saturating_mul(unit.duration().as_secs()))?, unit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_read_as_people_type_them() {
        for (typed, meant, algorithm) in [
            ("60/minute", "60/minute", Algorithm::Fixed),
            (" 60 / Min ", "60/minute", Algorithm::Fixed),
            ("60 per minute", "60/minute", Algorithm::Fixed),
            ("60 requests per 60s", "60/minute", Algorithm::Fixed),
            ("10r/s", "10/second", Algorithm::Fixed),
            ("5/15m", "5/15m", Algorithm::Fixed),
            ("5 per 15 minutes", "5/15m", Algorithm::Fixed),
            ("600 rpm", "600/minute", Algorithm::Fixed),
            ("50k/day", "50000/day", Algorithm::Calendar),
            ("1.5M/1d", "1500000/day", Algorithm::Calendar),
            ("1_000/Day", "1000/day", Algorithm::Calendar),
            ("1000/24h", "1000/day", Algorithm::Fixed),
            ("7/week", "7/7d", Algorithm::Fixed),
            ("100000/month", "100000/month", Algorithm::Calendar),
            ("0/minute", "0/minute", Algorithm::Fixed),
            ("3 in flight", "3 in flight", Algorithm::InFlight),
            ("3 Concurrent", "3 in flight", Algorithm::InFlight),
            ("2k requests in-flight", "2000 in flight", Algorithm::InFlight),
        ] {
            let limit: Limit = typed.parse().unwrap();
            assert_eq!((limit.to_string().as_str(), limit.algorithm()), (meant, algorithm));
        }
    }

    #[test]
    fn what_is_not_a_limit_gets_the_fix() {
        for (typed, fix) in [
            ("60", "AMOUNT/PERIOD"),
            ("", "AMOUNT/PERIOD"),
            ("/minute", "whole number"),
            ("k/minute", "whole number"),
            ("-1/minute", "whole number"),
            ("1,000/day", "1_000"),
            ("1.000/day", "1_000"),
            ("1.2345k/day", "whole number"),
            ("99999999999999999999/day", "unlimited"),
            ("5/0m", "one second"),
            ("5/400d", "366 days"),
            ("5/100ms", "token bucket"),
            ("5/3 months", "90d"),
            ("5/1.5h", "15m"),
            ("5/fortnight", "15m"),
            ("5/60", "with a unit"),
            ("in flight", "whole number"),
            ("3 in flight/minute", "whole number"),
        ] {
            let error = typed.parse::<Limit>().unwrap_err().to_string();
            assert!(error.contains(fix), "{typed}: {error}");
        }
    }

    #[test]
    fn no_algorithm_or_burst_turns_places_into_a_rate_or_back() {
        let (places, rate) = (Limit::in_flight(3).unwrap(), "3/second".parse::<Limit>().unwrap());
        assert_eq!(places.with_algorithm(Algorithm::Sliding), places);
        assert_eq!(places.or_algorithm(Algorithm::Fixed), places);
        assert_eq!(rate.with_algorithm(Algorithm::InFlight), rate);
        assert!(places.with_burst(5).unwrap_err().to_string().contains("leave the burst out"));
        assert!("in-flight".parse::<Algorithm>().is_err());
    }

    #[test]
    fn a_burst_must_be_able_to_fill_and_refill() {
        let limit = |text: &str| text.parse::<Limit>().unwrap();
        assert!(limit("5/second").with_burst(0).is_err());
        assert!(limit("0/second").with_burst(5).is_err());
        assert!(limit("1/month").with_burst(13).is_err());
        assert_eq!(limit("1/month").with_burst(12).unwrap().capacity(), 12);
    }
}
