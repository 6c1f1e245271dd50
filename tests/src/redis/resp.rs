//! Just enough RESP2 to inspect a server without the client library under test.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

const TIMEOUT: Duration = Duration::from_secs(10);

/// A reply from Redis. The accessors panic on a reply of another type.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A missing value.
    Nil,
    /// A simple string, such as `OK`.
    Status(String),
    /// An error, code first.
    Error(String),
    /// An integer.
    Int(i64),
    /// A bulk string.
    Bytes(Vec<u8>),
    /// An array.
    Array(Vec<Reply>),
}

impl Reply {
    /// An integer.
    #[track_caller]
    pub fn int(&self) -> i64 {
        match self {
            Self::Int(n) => *n,
            other => panic!("expected an integer, got {other:?}"),
        }
    }

    /// A simple or bulk string.
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Status(text) => text.as_bytes(),
            other => panic!("expected a string, got {other:?}"),
        }
    }

    /// A simple or bulk string that is UTF-8.
    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(self.bytes()).expect("the reply is UTF-8")
    }

    /// An array.
    #[track_caller]
    pub fn array(&self) -> &[Reply] {
        match self {
            Self::Array(items) => items,
            other => panic!("expected an array, got {other:?}"),
        }
    }

    /// The value after `name` in an array of alternating names and values.
    #[track_caller]
    pub fn field(&self, name: &str) -> &Reply {
        match self.array().chunks_exact(2).find(|pair| pair[0].bytes() == name.as_bytes()) {
            Some(pair) => &pair[1],
            None => panic!("no field {name} in {self:?}"),
        }
    }

    /// Appends it as Redis would send it.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let line = match self {
            Self::Nil => "$-1".to_owned(),
            Self::Status(text) => format!("+{text}"),
            Self::Error(text) => format!("-{text}"),
            Self::Int(number) => format!(":{number}"),
            Self::Bytes(bytes) => format!("${}", bytes.len()),
            Self::Array(items) => format!("*{}", items.len()),
        };
        out.extend([line.as_bytes(), b"\r\n"].concat());
        match self {
            Self::Bytes(bytes) => out.extend([bytes, &b"\r\n"[..]].concat()),
            Self::Array(items) => items.iter().for_each(|item| item.encode(out)),
            _ => {}
        }
    }
}

/// One blocking connection to Redis.
#[derive(Debug)]
pub struct RedisConnection(BufReader<TcpStream>);

impl RedisConnection {
    /// Connects in plain text, without signing in.
    pub fn open(addr: SocketAddr) -> io::Result<Self> {
        let stream = TcpStream::connect_timeout(&addr, TIMEOUT)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        Ok(Self(BufReader::new(stream)))
    }

    /// Sends one command. An error from Redis itself is an `Ok` holding [`Reply::Error`].
    pub fn command(&mut self, args: &[impl AsRef<[u8]>]) -> io::Result<Reply> {
        let mut frame = format!("*{}\r\n", args.len()).into_bytes();
        for arg in args.iter().map(AsRef::as_ref) {
            write!(frame, "${}\r\n", arg.len())?;
            frame.extend(arg);
            frame.extend(b"\r\n");
        }
        self.0.get_mut().write_all(&frame)?;
        self.read_reply()
    }

    /// The server's end of a connection, on which commands read as arrays.
    pub(super) fn accepted(stream: TcpStream) -> Self {
        Self(BufReader::new(stream))
    }

    pub(super) fn read_reply(&mut self) -> io::Result<Reply> {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line)?;
        let [kind, rest @ .., b'\r', b'\n'] = line.as_slice() else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        let rest = String::from_utf8_lossy(rest).into_owned();
        let length = || rest.parse::<usize>().map_err(io::Error::other);
        Ok(match kind {
            b'+' => Reply::Status(rest),
            b'-' => Reply::Error(rest),
            b':' => Reply::Int(rest.parse().map_err(io::Error::other)?),
            b'$' | b'*' if rest == "-1" => Reply::Nil,
            b'$' => {
                let mut bytes = vec![0; length()?];
                self.0.read_exact(&mut bytes)?;
                self.0.read_exact(&mut [0; 2])?;
                Reply::Bytes(bytes)
            }
            b'*' => {
                Reply::Array((0..length()?).map(|_| self.read_reply()).collect::<Result<_, _>>()?)
            }
            _ => return Err(io::Error::other(format!("not RESP2: {}", line.escape_ascii()))),
        })
    }
}
