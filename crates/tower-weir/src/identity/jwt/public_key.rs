//! A public key that could verify a token, and the forms of it that are not JSON: PEM, DER and
//! X.509 certificates.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use spki::der::asn1::{AnyRef, UintRef};
use spki::der::{Decode, Tag, Tagged};
use spki::{ObjectIdentifier, SubjectPublicKeyInfoRef};

const RSA: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.1");
const RSA_PSS: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.113549.1.1.10");
const EC: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.2.1");
const P256: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.2.840.10045.3.1.7");
const P384: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.132.0.34");
const ED25519: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.101.112");

const NO_KEY: &str =
    "it holds no public key or certificate; export one with `openssl pkey -pubout`";
const UNSUPPORTED: &str =
    "its key is not RSA of 2048 to 8192 bits, P-256, P-384 or Ed25519; use one of those";

pub(super) enum PublicKey {
    /// Both numbers are big-endian, with no leading zeros.
    Rsa { modulus: Vec<u8>, exponent: Vec<u8> },
    /// The point as ring reads it.
    Point(Curve, Vec<u8>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Curve {
    P256,
    P384,
    Ed25519,
}

impl PublicKey {
    /// Java's numbers come with a zero byte in front, for their sign.
    pub(super) fn rsa(modulus: &[u8], exponent: &[u8]) -> Option<Self> {
        let (modulus, exponent) = (without_zeros(modulus), without_zeros(exponent));
        ((256..=1024).contains(&modulus.len()) && !exponent.is_empty())
            .then(|| Self::Rsa { modulus: modulus.into(), exponent: exponent.into() })
    }

    /// Some issuers drop a coordinate's leading zeros, and others add one for its sign.
    pub(super) fn coordinates(curve: Curve, x: &[u8], y: &[u8]) -> Option<Self> {
        let size: usize = if curve == Curve::P384 { 48 } else { 32 };
        let mut point = vec![4];
        for coordinate in [x, y].map(without_zeros) {
            point.extend(std::iter::repeat_n(0, size.checked_sub(coordinate.len())?));
            point.extend(coordinate);
        }
        Self::point(curve, &point)
    }

    pub(super) fn point(curve: Curve, point: &[u8]) -> Option<Self> {
        let length = match curve {
            Curve::P256 => 65,
            Curve::P384 => 97,
            Curve::Ed25519 => 32,
        };
        (point.len() == length).then(|| Self::Point(curve, point.into()))
    }

    /// Reads a key or a certificate: as PEM, as the bare base64 that consoles show, or as DER.
    /// Of a chain, the first certificate is the signer's.
    pub(super) fn read(bytes: &[u8]) -> Result<Self, &'static str> {
        let Ok(text) = str::from_utf8(bytes) else {
            // Text in another encoding may stand around a PEM block.
            return Self::from_der(bytes).or_else(|cause| match pem_block(bytes) {
                Some(der) => Self::from_der(&der),
                None => Err(cause),
            });
        };
        // A key that has been through JSON or an environment variable has its line ends escaped.
        let text = text.replace("\\r", "").replace("\\n", "\n");
        Self::from_der(&pem_block(text.as_bytes()).or_else(|| base64(&text)).ok_or(NO_KEY)?)
    }

    fn from_der(der: &[u8]) -> Result<Self, &'static str> {
        if let Some((modulus, exponent)) = rsa_numbers(der) {
            return Self::rsa(modulus, exponent).ok_or(UNSUPPORTED);
        }
        let info = SubjectPublicKeyInfoRef::from_der(der).ok().or_else(|| certified_key(der));
        let info = info.ok_or(NO_KEY)?;
        let bytes = info.subject_public_key.raw_bytes();
        match (info.algorithm.oid, info.algorithm.parameters_oid().ok()) {
            (RSA | RSA_PSS, _) => rsa_numbers(bytes).and_then(|(n, e)| Self::rsa(n, e)),
            (EC, Some(P256)) => Self::point(Curve::P256, bytes),
            (EC, Some(P384)) => Self::point(Curve::P384, bytes),
            (ED25519, _) => Self::point(Curve::Ed25519, bytes),
            _ => None,
        }
        .ok_or(UNSUPPORTED)
    }
}

/// Either alphabet, padded or not, on any number of lines.
pub(super) fn base64(text: &str) -> Option<Vec<u8>> {
    let text: String = text.split_whitespace().collect();
    URL_SAFE_NO_PAD.decode(text.trim_end_matches('=').replace('+', "-").replace('/', "_")).ok()
}

fn without_zeros(number: &[u8]) -> &[u8] {
    &number[number.iter().take_while(|byte| **byte == 0).count()..]
}

fn pem_block(text: &[u8]) -> Option<Vec<u8>> {
    let is_public =
        |block: &pem::Pem| block.tag().ends_with("PUBLIC KEY") || block.tag() == "CERTIFICATE";
    // A damaged block further on does not spoil a good first one.
    let blocks = pem::parse_many(text).or_else(|_| pem::parse(text).map(|first| vec![first]));
    blocks.ok()?.into_iter().find(is_public).map(pem::Pem::into_contents)
}

/// The modulus and exponent of a PKCS #1 key.
fn rsa_numbers(der: &[u8]) -> Option<(&[u8], &[u8])> {
    match Vec::<UintRef<'_>>::from_der(der).ok()?[..] {
        [modulus, exponent] => Some((modulus.as_bytes(), exponent.as_bytes())),
        _ => None,
    }
}

/// A certificate only carries the key here. Trust comes from the file or URL that the policy
/// names, so its dates, names and signature are not read.
fn certified_key(der: &[u8]) -> Option<SubjectPublicKeyInfoRef<'_>> {
    let signed_part = *Vec::<AnyRef<'_>>::from_der(der).ok()?.first()?;
    let fields: Vec<AnyRef<'_>> = signed_part.decode_as().ok()?;
    // Before it come the signature's algorithm, the issuer, the validity and the subject.
    fields.into_iter().filter(|field| field.tag() == Tag::Sequence).nth(4)?.decode_as().ok()
}
