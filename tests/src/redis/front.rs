//! A stand-in for a hosted service: it refuses what the service would, and real servers do the rest.

use std::{
    io::{self, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread,
};

use parking_lot::Mutex;

use super::{Redis, RedisConnection, Reply};
use crate::Port;

/// What a [`Front`] does with a command.
#[derive(Clone, Debug)]
pub enum Verdict {
    /// Passes it to the server at this position.
    Pass(usize),
    /// Answers it so.
    Answer(Reply),
    /// Closes the connection.
    HangUp,
}

impl Verdict {
    /// Answers with this error.
    pub fn refuse(error: &str) -> Self {
        Self::Answer(Reply::Error(error.to_owned()))
    }
}

type Judge = dyn Fn(&[String]) -> Verdict + Send + Sync;

/// Speaks Redis on a port of its own, one command at a time on each connection.
#[derive(Debug)]
pub struct Front {
    seen: Arc<Seen>,
    url: String,
    port: Port,
}

#[derive(Debug, Default)]
struct Seen {
    commands: Mutex<Vec<Vec<String>>>,
    clients: Mutex<Vec<TcpStream>>,
    stopped: AtomicBool,
}

impl Front {
    /// Starts a front that asks `judge` of each command, which comes as its words.
    pub fn start(
        servers: &[&Redis],
        judge: impl Fn(&[String]) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        let (port, seen) = (Port::reserve(), Arc::<Seen>::default());
        let listener = TcpListener::bind(port.addr()).expect("listen on a reserved port");
        let servers: Vec<_> = servers.iter().map(|server| server.addr()).collect();
        let (shared, judge): (_, Arc<Judge>) = (seen.clone(), Arc::new(judge));
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                if shared.stopped.load(Ordering::SeqCst) {
                    return;
                }
                shared.clients.lock().extend(client.try_clone());
                let (seen, judge, servers) = (shared.clone(), judge.clone(), servers.clone());
                thread::spawn(move || {
                    // Either side may close at any time.
                    let _ = serve(&client, &servers, &*judge, &seen);
                    let _ = client.shutdown(Shutdown::Both);
                });
            }
        });
        Self { seen, url: format!("redis://{}", port.addr()), port }
    }

    /// The keys of a script call or of a command on one key.
    pub fn keys_of(command: &[String]) -> &[String] {
        match &*command[0] {
            "EVAL" | "EVALSHA" => &command[3..][..command[2].parse().expect("a number of keys")],
            "DEL" | "MGET" | "XREVRANGE" => &command[1..2],
            _ => &[],
        }
    }

    /// `redis://127.0.0.1:PORT`
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Every command so far.
    pub fn commands(&self) -> Vec<Vec<String>> {
        self.seen.commands.lock().clone()
    }

    /// How many connections have come.
    pub fn accepted(&self) -> usize {
        self.seen.clients.lock().len()
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        self.seen.clients.lock().iter().for_each(|client| _ = client.shutdown(Shutdown::Both));
    }
}

impl Drop for Front {
    fn drop(&mut self) {
        self.seen.stopped.store(true, Ordering::SeqCst);
        // Wakes the thread that accepts.
        let _ = TcpStream::connect(self.port.addr());
        self.cut();
    }
}

fn serve(
    mut client: &TcpStream,
    servers: &[SocketAddr],
    judge: &Judge,
    seen: &Seen,
) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut commands = RedisConnection::accepted(client.try_clone()?);
    let mut servers: Vec<_> =
        servers.iter().copied().map(RedisConnection::open).collect::<Result<_, _>>()?;
    loop {
        let command = commands.read_reply()?;
        let raw: Vec<_> = command.array().iter().map(Reply::bytes).collect();
        let words: Vec<_> =
            raw.iter().map(|word| String::from_utf8_lossy(word).into_owned()).collect();
        let reply = match judge(&words) {
            Verdict::Pass(server) => Some(servers[server].command(&raw)?),
            Verdict::Answer(reply) => Some(reply),
            Verdict::HangUp => None,
        };
        seen.commands.lock().push(words);
        let Some(reply) = reply else { return Ok(()) };
        let mut bytes = Vec::new();
        reply.encode(&mut bytes);
        client.write_all(&bytes)?;
    }
}
