//! A TCP relay on loopback that injects faults. It can cut its connections, stop forwarding without
//! closing them, send new connections to other servers, or mask words in a server's replies.

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    runtime::{Builder, Runtime},
    sync::watch,
};

pub struct Relay {
    pub port: u16,
    cuts: watch::Sender<()>,
    is_stalled: watch::Sender<bool>,
    target_ports: watch::Sender<Vec<u16>>,
    _runtime: Runtime,
}

impl Relay {
    pub fn to(target_port: u16) -> Self {
        Self::masking(&[], target_port)
    }

    /// Starts a relay that overwrites each of these words in the server's replies with as many `x`.
    /// This is reliable only for short replies, because a word that spans two reads is missed.
    pub fn masking(words: &'static [&'static str], target_port: u16) -> Self {
        let runtime =
            Builder::new_multi_thread().worker_threads(1).enable_io().build().expect("a runtime");
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).expect("a free port");
        let port = listener.local_addr().expect("a bound socket").port();
        let (cuts, is_stalled) = (watch::Sender::new(()), watch::Sender::new(false));
        let controls = (cuts.clone(), is_stalled.clone());
        let (target_ports, targets) = watch::channel(vec![target_port]);
        runtime.spawn(async move {
            let mut accepted = 0;
            while let Ok((mut client, _)) = listener.accept().await {
                let (mut cut, is_stalled) = (controls.0.subscribe(), controls.1.subscribe());
                let ports = targets.borrow().clone();
                accepted += 1;
                let target_port = ports[accepted % ports.len()];
                tokio::spawn(async move {
                    let mut server = TcpStream::connect(("127.0.0.1", target_port)).await?;
                    client.set_nodelay(true).and(server.set_nodelay(true))?;
                    let ((client_in, client_out), (server_in, server_out)) =
                        (client.split(), server.split());
                    tokio::select! {
                        biased;
                        _ = cut.changed() => Ok(()),
                        ended = forward(client_in, server_out, &[], is_stalled.clone()) => ended,
                        ended = forward(server_in, client_out, words, is_stalled) => ended,
                    }
                });
            }
        });
        Self { port, cuts, is_stalled, target_ports, _runtime: runtime }
    }

    /// Sends new connections to this port and leaves open ones where they are, as when a host name
    /// is pointed at another server.
    pub fn redirect_to(&self, port: u16) {
        self.balance_over(&[port]);
    }

    /// Sends new connections to these ports in round-robin order.
    pub fn balance_over(&self, ports: &[u16]) {
        self.target_ports.send_replace(ports.into());
    }

    /// Closes every open connection. Any bytes that a stall has kept back are lost.
    pub fn cut(&self) {
        self.cuts.send_replace(());
    }

    pub fn set_stalled(&self, is_stalled: bool) {
        self.is_stalled.send_replace(is_stalled);
    }
}

async fn forward(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    masked_words: &[&str],
    mut is_stalled: watch::Receiver<bool>,
) -> io::Result<()> {
    let mut buffer = vec![0; 16 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        is_stalled.wait_for(|is_stalled| !is_stalled).await.map_err(io::Error::other)?;
        if length == 0 {
            return Ok(());
        }
        for word in masked_words.iter().map(|word| word.as_bytes()) {
            while let Some(at) = buffer[..length].windows(word.len()).position(|part| part == word)
            {
                buffer[at..at + word.len()].fill(b'x');
            }
        }
        to.write_all(&buffer[..length]).await?;
    }
}
