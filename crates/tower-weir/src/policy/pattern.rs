//! Route patterns: `PATH`, `METHOD PATH`, `METHOD *` or `*`, with paths in Axum's syntax.

use std::fmt;

use http::Method;

const MAX_SEGMENTS: usize = 64;

/// Any other word before a path is far likelier a slip than a method.
const METHODS: [&str; 21] = [
    "GET",
    "HEAD",
    "POST",
    "PUT",
    "PATCH",
    "DELETE",
    "OPTIONS",
    "CONNECT",
    "TRACE",
    "QUERY",
    "PURGE",
    "SEARCH",
    "REPORT",
    "PROPFIND",
    "PROPPATCH",
    "MKCOL",
    "MKCALENDAR",
    "COPY",
    "MOVE",
    "LOCK",
    "UNLOCK",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    /// `None` for every method.
    pub(crate) method: Option<Method>,
    /// As written; `*` for every path.
    pub(crate) path: String,
    /// What lies between the slashes, or `None` for every path. A last slash adds an empty literal.
    pub(crate) segments: Option<Vec<Segment>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    Literal(String),
    Param { prefix: String, name: String, suffix: String },
    Rest(String),
}

impl Segment {
    /// Whether this matches whatever `narrow` does.
    pub(super) fn covers(&self, narrow: &Self) -> bool {
        match (self, narrow) {
            (Self::Rest(_), Self::Literal(text)) => !text.is_empty(),
            (Self::Rest(_), _) => true,
            (Self::Param { prefix, suffix, .. }, Self::Literal(text)) => {
                text.len() > prefix.len() + suffix.len()
                    && text.starts_with(prefix)
                    && text.ends_with(suffix)
            }
            (
                Self::Param { prefix, suffix, .. },
                Self::Param { prefix: start, suffix: end, .. },
            ) => start.starts_with(prefix) && end.ends_with(suffix),
            _ => self == narrow,
        }
    }

    fn name(&self) -> Option<&str> {
        match self {
            Self::Literal(_) => None,
            Self::Param { name, .. } | Self::Rest(name) => Some(name),
        }
    }
}

impl Pattern {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let (method, path) = match text.split_whitespace().collect::<Vec<_>>()[..] {
            [path] => (None, path),
            [method, path] if !method.starts_with('/') => (Some(parse_method(method)?), path),
            _ => {
                return Err(format!(
                    "{text:?} is not one pattern; write `METHOD /path`, or a list like [GET /a, POST /a]"
                ));
            }
        };
        if let Some(method) = method.as_ref().filter(|_| parse_method(path).is_ok()) {
            return Err(format!(
                "{path:?} is not a path; write `{method} /{path}`, or a pattern for each method"
            ));
        }
        let segments = if path == "*" { None } else { Some(parse_path(path)?) };
        Ok(Self { method, path: path.to_owned(), segments })
    }

    /// A route of the app's own, in which nothing is a slip.
    pub(crate) fn of_route(method: Option<Method>, template: &str) -> Self {
        let segment =
            |text: &str| parse_segment(text).unwrap_or_else(|_| Segment::Literal(text.to_owned()));
        let segments =
            template.strip_prefix('/').unwrap_or(template).split('/').map(segment).collect();
        Self { method, path: template.to_owned(), segments: Some(segments) }
    }

    /// The name under which a method makes a `route` key. Callers can invent methods, so those
    /// must not each get a counter.
    pub(crate) fn method_name(method: &Method) -> &'static str {
        let name = if method == Method::HEAD { "GET" } else { method.as_str() };
        METHODS.iter().find(|known| **known == name).unwrap_or(&"OTHER")
    }

    /// One bit for each method that a pattern can name, and one for all the others.
    #[inline]
    pub(crate) fn method_bit(method: &Method) -> u32 {
        1 << match *method {
            Method::GET => 0,
            Method::POST => 2,
            _ => METHODS.iter().position(|name| *name == method.as_str()).unwrap_or(METHODS.len()),
        }
    }

    /// The [bits](Self::method_bit) of the methods that it covers.
    pub(crate) fn method_bits(&self) -> u32 {
        match &self.method {
            None => u32::MAX,
            Some(method) if method == Method::GET => {
                Self::method_bit(&Method::GET) | Self::method_bit(&Method::HEAD)
            }
            Some(method) => Self::method_bit(method),
        }
    }

    fn covers_method(&self, method: &Method) -> bool {
        self.method
            .as_ref()
            .is_none_or(|own| own == method || own == Method::GET && method == Method::HEAD)
    }

    /// The position and segment of a parameter.
    pub(crate) fn param(&self, wanted: &str) -> Option<(usize, &Segment)> {
        self.segments
            .as_ref()?
            .iter()
            .enumerate()
            .find(|(_, segment)| segment.name() == Some(wanted))
    }

    /// The segments without a last slash.
    pub(crate) fn trimmed(&self) -> Option<&[Segment]> {
        Some(match self.segments.as_deref()? {
            [rest @ .., Segment::Literal(last)] if last.is_empty() && !rest.is_empty() => rest,
            all => all,
        })
    }

    /// Whether every request that `other` matches is matched by this.
    pub(crate) fn covers(&self, other: &Self) -> bool {
        let method = other
            .method
            .as_ref()
            .map_or(self.method.is_none(), |method| self.covers_method(method));
        method
            && self
                .trimmed()
                .is_none_or(|own| other.trimmed().is_some_and(|other| compare(own, other, false)))
    }

    /// Whether some request is matched by both.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let method =
            |a: &Self, b: &Self| b.method.as_ref().is_none_or(|method| a.covers_method(method));
        let paths = self
            .trimmed()
            .zip(other.trimmed())
            .is_none_or(|(own, other)| compare(own, other, true));
        paths && (method(self, other) || method(other, self))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.method {
            Some(method) => write!(f, "{method} {}", self.path),
            None => f.write_str(&self.path),
        }
    }
}

/// Whether `a` covers `b`, or with `either_way`, overlaps it.
fn compare(a: &[Segment], b: &[Segment], either_way: bool) -> bool {
    match (a, b) {
        ([], []) => true,
        ([first, a @ ..], [other, b @ ..]) => {
            let takes_the_rest =
                matches!(first, Segment::Rest(_)) || matches!(other, Segment::Rest(_));
            (first.covers(other) || either_way && other.covers(first))
                && (takes_the_rest || compare(a, b, either_way))
        }
        _ => false,
    }
}

fn parse_method(word: &str) -> Result<Method, String> {
    let upper = word.to_uppercase();
    match Method::from_bytes(upper.as_bytes()) {
        Ok(method) if METHODS.contains(&upper.as_str()) => Ok(method),
        _ if matches!(upper.as_str(), "*" | "ANY" | "ALL") => {
            Err(format!("{word:?} is not a method; for every method, write the path alone"))
        }
        _ => Err(format!(
            "{word:?} is not a method; write one like `GET` or `POST`, and a pattern for each"
        )),
    }
}

fn parse_path(path: &str) -> Result<Vec<Segment>, String> {
    let Some(rest) = path.strip_prefix('/') else {
        return Err(match parse_method(path) {
            Ok(method) => format!("{path:?} has no path; for every path, write `{method} *`"),
            Err(_) => format!(
                "{path:?} is not a path; write the full path from its first `/`, with no host"
            ),
        });
    };
    if path.contains(['?', '#']) {
        return Err(format!(
            "the query plays no part in matching; write {:?}",
            path.split(['?', '#']).next().unwrap_or("/")
        ));
    }
    if path.contains("//") || rest.split('/').any(|segment| matches!(segment, "." | "..")) {
        return Err(format!(
            "{path:?} has an empty, `.` or `..` segment; write the path as the router has it"
        ));
    }
    if path.ends_with(',') || path.contains(",/") {
        return Err(format!(
            "{path:?} is not one path; leave the comma out, or write a list like [/a, /b]"
        ));
    }
    // They come along when a path is copied from a web page.
    let is_invisible = |c: char| {
        c.is_control() || matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
    };
    if path.contains(is_invisible) {
        return Err(format!("{path:?} has an invisible character; type the path again"));
    }
    let mut segments: Vec<Segment> = Vec::new();
    for text in rest.split('/') {
        if let Some(Segment::Rest(name)) = segments.last() {
            return Err(format!(
                "`{{*{name}}}` takes the rest of the path; put it last, or write `{{{name}}}` for one segment"
            ));
        }
        if segments.len() == MAX_SEGMENTS {
            return Err(format!(
                "the path has over {MAX_SEGMENTS} segments; end it with `{{*rest}}`"
            ));
        }
        if let Some(name) = text.strip_prefix([':', '<', '[']).or(text.strip_prefix("${")) {
            return Err(format!(
                "`{text}` is not a parameter in Axum's syntax; write `{{{}}}`",
                name.trim_end_matches(['>', ']', '}'])
            ));
        }
        let segment = parse_segment(text)?;
        if !matches!(segment, Segment::Rest(_)) && (text.contains('*') || text.contains(".+")) {
            return Err(format!(
                "`{text}` is not a wildcard in Axum's syntax; write `{{*rest}}` for the rest of the path, or `{{name}}` for one segment"
            ));
        }
        if let Some(name) = segment.name()
            && segments.iter().any(|earlier| earlier.name() == Some(name))
        {
            return Err(format!("two parameters are named `{name}`; rename one"));
        }
        segments.push(segment);
    }
    Ok(segments)
}

fn parse_segment(text: &str) -> Result<Segment, String> {
    // As in Axum's router, doubled braces pair up from the left and are text, even inside a name.
    let (mut braces, mut parts, mut part) = (String::new(), Vec::new(), String::new());
    let mut chars = text.chars().peekable();
    while let Some(c) = chars.next() {
        if matches!(c, '{' | '}') && chars.next_if_eq(&c).is_none() {
            braces.push(c);
            parts.push(std::mem::take(&mut part));
        } else {
            part.push(c);
        }
    }
    let is_name = |name: &str| !name.is_empty() && !name.contains(['*', ':']);
    let segment = match (braces.as_str(), &parts[..]) {
        ("", _) => Some(Segment::Literal(part)),
        ("{}", [prefix, name]) => match name.strip_prefix('*') {
            Some(name) => (is_name(name) && prefix.is_empty() && part.is_empty())
                .then(|| Segment::Rest(name.into())),
            None => is_name(name).then(|| Segment::Param {
                prefix: prefix.clone(),
                name: name.clone(),
                suffix: part,
            }),
        },
        _ => None,
    };
    segment.ok_or_else(|| {
        format!("`{text}` is not a parameter; write one `{{name}}` to a segment, or `{{*rest}}` as a whole last segment")
    })
}

/// Undoes percent-encoding, except where that would make a new segment or a new escape.
pub(crate) fn decode_literal(text: &[u8], mut push: impl FnMut(u8)) {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut rest = text;
    while let [first, tail @ ..] = rest {
        let decoded = match (first, tail) {
            (b'%', [high, low, ..]) => {
                digit(high).zip(digit(low)).map(|(high, low)| (high * 16 + low) as u8)
            }
            _ => None,
        };
        let decoded = decoded.filter(|byte| !matches!(byte, b'/' | b'%'));
        push(decoded.unwrap_or(*first));
        rest = if decoded.is_some() { &tail[2..] } else { tail };
    }
}
