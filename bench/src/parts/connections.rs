//! The daemon's memory for each connection that has been used and is now idle.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use anyhow::{Result, ensure};
use epg_cache_client::{Client, Key, Options};
use tempfile::TempDir;

use super::Settings;
use crate::{
    figures::Figures,
    rig::{
        daemon::{self, Daemon},
        machine,
        stock_grpc::StockPipeline,
    },
};

const CONNECTIONS: usize = 2000;
/// The second size is about the largest value that still goes through a connection's own buffers.
const VALUE_BYTES: [usize; 2] = [1000, 60_000];

pub fn run(_: &Settings, figures: &mut Figures) -> Result<()> {
    let folder = TempDir::new()?;
    let [certificate, key] = ["tls.crt", "tls.key"].map(|name| folder.path().join(name));
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()])?;
    fs::write(&certificate, certified.cert.pem())?;
    fs::write(&key, certified.signing_key.serialize_pem())?;
    let tls =
        [format!("--tls-cert={}", certificate.display()), format!("--tls-key={}", key.display())];
    let runtime = machine::runtime()?;
    let options = Options::default().direct(false);

    println!(
        "KiB for each of {CONNECTIONS} idle connections, after reading two values of {VALUE_BYTES:?} bytes:"
    );
    for name in ["frames", "frames_tls", "grpc", "memcached"] {
        let mut sizes = Vec::new();
        for bytes in VALUE_BYTES {
            let flags = if name == "frames_tls" {
                vec![&*tls[0], &*tls[1]]
            } else {
                vec!["--memcached=127.0.0.1:0"]
            };
            let mut daemon = Daemon::start(64, &flags)?;
            daemon.client.put(&Key::new(0, 0, "a"), vec![b'x'; bytes])?;
            daemon.client.put(&daemon::key("a"), vec![b'x'; bytes])?;
            let before = machine::own_memory_mib(&daemon.process)?;
            let (mut clients, mut pipelines, mut sockets) = (Vec::new(), Vec::new(), Vec::new());
            for _ in 0..CONNECTIONS {
                match name {
                    "frames" => clients
                        .push(runtime.block_on(read_over_frames(&daemon.tcp, options.clone()))?),
                    "frames_tls" => {
                        let options = options.clone().ca_file(&certificate);
                        clients.push(runtime.block_on(read_over_frames(&daemon.tcp, options))?);
                    }
                    "grpc" => pipelines.push(runtime.block_on(read_over_grpc(&daemon.tcp))?),
                    _ => sockets.push(read_over_memcached(
                        &daemon.process.wait_for_line("protocol on "),
                        bytes,
                    )?),
                }
            }
            let kib =
                (machine::own_memory_mib(&daemon.process)? - before) * 1024.0 / CONNECTIONS as f64;
            figures.note(format!("connection_kib_{name}_{bytes}"), kib);
            sizes.push(kib);
        }
        println!("  {name:<10} {sizes:.0?}");
    }
    Ok(())
}

async fn read_over_frames(address: &str, options: Options) -> Result<Client> {
    let client = Client::connect_with(address, options).await?;
    let values = client.get_batch(&[Key::new(0, 0, "a"), Key::new(0, 0, "a")]).await?;
    ensure!(values.iter().all(Option::is_some), "a miss: {}", client.status());
    Ok(client)
}

async fn read_over_grpc(address: &str) -> Result<StockPipeline> {
    let mut pipeline = StockPipeline::connect(address).await?;
    ensure!(pipeline.get(&["a", "a"]).await?.all(|value| value.is_some()), "a miss");
    Ok(pipeline)
}

fn read_over_memcached(address: &str, bytes: usize) -> Result<TcpStream> {
    let mut socket = TcpStream::connect(address)?;
    socket.write_all(b"get a a\r\n")?;
    let mut answer = vec![0; 2 * (format!("VALUE a 0 {bytes}\r\n").len() + bytes + 2) + 5];
    socket.read_exact(&mut answer)?;
    ensure!(answer.ends_with(b"x\r\nEND\r\n"), "another answer came");
    Ok(socket)
}
