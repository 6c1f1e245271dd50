//! Reading the replies of Redis.

pub(crate) use redis_protocol::resp2::types::BytesFrame as Frame;

pub(crate) fn items(frame: &Frame) -> Option<&[Frame]> {
    match frame {
        Frame::Array(items) => Some(items),
        _ => None,
    }
}

pub(crate) fn bytes(frame: &Frame) -> Option<&[u8]> {
    match frame {
        Frame::BulkString(data) | Frame::SimpleString(data) => Some(data),
        _ => None,
    }
}

pub(crate) fn text(frame: &Frame) -> Option<&str> {
    std::str::from_utf8(bytes(frame)?).ok()
}

pub(crate) fn number(frame: &Frame) -> Option<u64> {
    match frame {
        Frame::Integer(number) => u64::try_from(*number).ok(),
        _ => None,
    }
}
