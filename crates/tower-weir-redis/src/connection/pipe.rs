//! A socket that carries commands one way and their replies, in the same order, the other.

use std::collections::VecDeque;
use std::io;
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::Mutex;
use redis_protocol::resp2::decode::decode_bytes_mut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::AbortHandle;

use crate::address::Address;
use crate::failure::Failure;
use crate::frame::Frame;
use crate::settings::Settings;

/// After a failed write, how long to read on: a server that hangs up often says why first.
const LAST_WORDS: Duration = Duration::from_millis(50);
const READ_SIZE: usize = 16 * 1024;

type Waiting = Mutex<VecDeque<oneshot::Sender<Frame>>>;

/// Dropping it closes the socket and discards whatever was not yet sent.
pub(super) struct Pipe {
    pub(super) address: Address,
    commands: mpsc::UnboundedSender<(Vec<u8>, oneshot::Sender<Frame>)>,
    /// Why the socket has closed, once it has.
    ended: watch::Receiver<Option<Failure>>,
    task: AbortHandle,
}

impl Pipe {
    #[cfg_attr(not(feature = "tls"), expect(unused_variables))]
    pub(super) async fn open(address: &Address, settings: &Settings) -> Result<Self, Failure> {
        match address {
            Address::Tcp { host, port } => {
                let tcp = TcpStream::connect((host.as_str(), *port)).await.map_err(failure)?;
                tcp.set_nodelay(true).map_err(failure)?;
                #[cfg(feature = "tls")]
                if let Some(tls) = &settings.tls {
                    return Ok(Self::over(tls.start(host, tcp).await.map_err(failure)?, address));
                }
                Ok(Self::over(tcp, address))
            }
            #[cfg(unix)]
            Address::Unix(path) => {
                let socket = tokio::net::UnixStream::connect(path).await.map_err(failure)?;
                Ok(Self::over(socket, address))
            }
            #[cfg(not(unix))]
            Address::Unix(_) => Err(Failure::Setup("this system has no Unix sockets".into())),
        }
    }

    fn over(socket: impl AsyncRead + AsyncWrite + Send + 'static, address: &Address) -> Self {
        let (commands, mut queue) = mpsc::unbounded_channel();
        let (end, ended) = watch::channel(None);
        let source = address.clone();
        let task = tokio::spawn(async move {
            let ((reader, writer), waiting) = (tokio::io::split(socket), Waiting::default());
            let writing = async {
                let error = write(writer, &mut queue, &waiting).await.err();
                tokio::time::sleep(LAST_WORDS).await;
                error.map_or_else(Failure::closed, failure)
            };
            end.send_replace(Some(tokio::select! {
                biased;
                failure = writing => failure,
                failure = read(reader, &waiting, &source) => failure,
            }));
        });
        Self { address: address.clone(), commands, ended, task: task.abort_handle() }
    }

    /// The command is queued when this is called, and is never sent twice.
    pub(super) fn send(
        &self,
        words: &[&[u8]],
    ) -> impl Future<Output = Result<Frame, Failure>> + use<'_> {
        let (sender, reply) = oneshot::channel();
        // If the task has ended, the sender is dropped with the command.
        let _ = self.commands.send((encode(words), sender));
        async move {
            match reply.await {
                Ok(Frame::Error(text)) => Err(Failure::from_reply(&text, &self.address)),
                Ok(frame) => Ok(frame),
                Err(_) => Err(self.ended.borrow().clone().unwrap_or_else(Failure::closed)),
            }
        }
    }

    pub(super) async fn closed(&self) {
        let _ = self.ended.clone().wait_for(Option::is_some).await;
    }

    pub(super) fn close(&self) {
        self.task.abort();
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.close();
    }
}

fn encode(words: &[&[u8]]) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(words.iter().map(|word| word.len() + 12).sum::<usize>() + 8);
    let announce = |bytes: &mut Vec<u8>, mark: u8, length: usize| {
        bytes.push(mark);
        bytes.extend_from_slice(itoa::Buffer::new().format(length).as_bytes());
        bytes.extend_from_slice(b"\r\n");
    };
    announce(&mut bytes, b'*', words.len());
    for word in words {
        announce(&mut bytes, b'$', word.len());
        bytes.extend_from_slice(word);
        bytes.extend_from_slice(b"\r\n");
    }
    bytes
}

async fn write(
    writer: impl AsyncWrite,
    queue: &mut mpsc::UnboundedReceiver<(Vec<u8>, oneshot::Sender<Frame>)>,
    waiting: &Waiting,
) -> io::Result<()> {
    let mut writer = std::pin::pin!(writer);
    while let Some((mut bytes, reply)) = queue.recv().await {
        waiting.lock().push_back(reply);
        while let Ok((more, reply)) = queue.try_recv() {
            bytes.extend_from_slice(&more);
            waiting.lock().push_back(reply);
        }
        writer.write_all(&bytes).await?;
        writer.flush().await?;
    }
    Ok(())
}

/// Hands out replies until the socket is of no more use.
async fn read(reader: impl AsyncRead, waiting: &Waiting, source: &Address) -> Failure {
    let (mut reader, mut buffer) = (std::pin::pin!(reader), BytesMut::new());
    loop {
        match decode_bytes_mut(&mut buffer) {
            Ok(Some((frame, ..))) => match (waiting.lock().pop_front(), frame) {
                (Some(reply), frame) => _ = reply.send(frame),
                // A server with too many clients says so unasked.
                (None, Frame::Error(text)) => return Failure::from_reply(&text, source),
                (None, _) => return Failure::unexpected_reply(),
            },
            Ok(None) => {
                buffer.reserve(READ_SIZE);
                match reader.read_buf(&mut buffer).await {
                    Ok(0) => return Failure::closed(),
                    Ok(_) => {}
                    Err(error) => return failure(error),
                }
            }
            Err(_) => {
                return Failure::Setup(
                    "what answers does not speak plain Redis; check the port, and whether it needs rediss://".into(),
                );
            }
        }
    }
}

#[expect(clippy::needless_pass_by_value, reason = "it is given to `map_err`")]
fn failure(error: io::Error) -> Failure {
    #[cfg(feature = "tls")]
    if let Some(failure) = crate::tls::explain(&error) {
        return failure;
    }
    Failure::Connection(error.to_string())
}
