//! A minimal HTTP client that stands in for a browser or a video player. It adds almost nothing to
//! the measured time of a request.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use epg_cache_testkit::TIMEOUT;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time,
};

const MAX_RESPONSE_BYTES: usize = 16 << 20;

pub struct Viewer {
    socket: TcpStream,
    response: Vec<u8>,
}

impl Viewer {
    pub async fn connect(address: String) -> Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { socket, response: Vec::with_capacity(128 << 10) })
    }

    /// Returns the response's body. Any status but 200 is an error.
    pub async fn get(&mut self, path: &str) -> Result<&[u8]> {
        self.send_request(path, "", b"HTTP/1.1 200").await
    }

    pub async fn get_range(&mut self, path: &str, bytes: Range<u64>) -> Result<&[u8]> {
        let range = format!("range: bytes={}-{}\r\n", bytes.start, bytes.end - 1);
        let body = self.send_request(path, &range, b"HTTP/1.1 206").await?;
        ensure!(body.len() as u64 == bytes.end - bytes.start, "another range of {path} came back");
        Ok(body)
    }

    async fn send_request(&mut self, path: &str, headers: &str, status: &[u8]) -> Result<&[u8]> {
        let request = format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n{headers}\r\n");
        self.socket.write_all(request.as_bytes()).await?;
        let head_bytes = time::timeout(TIMEOUT, self.read_response()).await??;
        ensure!(self.response.starts_with(status), "the server refused {path}");
        Ok(&self.response[head_bytes..])
    }

    /// Reads a whole response, and returns the length of its head.
    async fn read_response(&mut self) -> Result<usize> {
        self.response.clear();
        loop {
            let read = self.socket.read_buf(&mut self.response).await?;
            ensure!(read > 0 && self.response.len() < MAX_RESPONSE_BYTES, "a response has no end");
            let Some(end) = self.response.windows(4).position(|window| window == b"\r\n\r\n")
            else {
                continue;
            };
            let mut lines = str::from_utf8(&self.response[..end])?.lines();
            let length = lines.find_map(|line| {
                line.strip_prefix("content-length: ").or(line.strip_prefix("Content-Length: "))
            });
            if self.response.len() >= end + 4 + length.context("no length")?.parse::<usize>()? {
                return Ok(end + 4);
            }
        }
    }
}
