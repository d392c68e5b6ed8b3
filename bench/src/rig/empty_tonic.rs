//! A tonic server that does no work: it answers every `Get` with the same value.

use std::{convert::Infallible, future};

use anyhow::Result;
use bytes::Bytes;
use epg_cache_proto::{GetRequest, GetResponse, Hit, get_response};
use epg_cache_testkit::Process;
use tonic::{
    Request, Response, Status,
    body::Body,
    server::Grpc,
    transport::{Server, server::TcpIncoming},
};
use tonic_prost::ProstCodec;
use tower::service_fn;

use super::machine;

pub static VALUE: [u8; 1024] = [b'x'; _];

/// Returns the server and its address.
pub fn start() -> Result<(Process, String)> {
    let mut process = Process::spawn(machine::program("epg-cache-bench")?.arg("empty-tonic"));
    let address = process.wait_for_line("listening on ");
    Ok((process, address))
}

/// Runs in the child process. This is the code that tonic generates for a service, without the
/// routing.
pub fn serve() -> Result<()> {
    let get = service_fn(|_: Request<GetRequest>| {
        let hit = get_response::Result::Hit(Hit { value: Bytes::from_static(&VALUE) });
        future::ready(Ok::<_, Status>(Response::new(GetResponse { result: Some(hit) })))
    });
    let service = service_fn(move |request: http::Request<Body>| async move {
        Ok::<_, Infallible>(Grpc::new(ProstCodec::default()).unary(get, request).await)
    });
    machine::runtime()?.block_on(async {
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse()?)?.with_nodelay(Some(true));
        println!("listening on {}", incoming.local_addr()?);
        Ok(Server::builder().serve_with_incoming(service, incoming).await?)
    })
}
