//! A connection as the HTTP client sees it, with the habits that only curl forgives taken out.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use qualm_agent::web::Head;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub struct Mended<S> {
    stream: S,
    has_asked: bool,
    /// This is None once the head is whole.
    head: Option<Head>,
    /// The mended head and the start of the body, until the client has read them.
    start: Bytes,
}

impl<S: AsyncRead + Unpin> Mended<S> {
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            has_asked: false,
            head: Some(Head::default()),
            start: Bytes::new(),
        }
    }
}

/// Many servers hang up without ending TLS. HTTP's own framing still shows a body that is cut short.
fn read_leniently(
    stream: &mut (impl AsyncRead + Unpin),
    cx: &mut Context<'_>,
    buffer: &mut ReadBuf<'_>,
) -> Poll<io::Result<()>> {
    match ready!(Pin::new(stream).poll_read(cx, buffer)) {
        Err(cause) if cause.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
        read => Poll::Ready(read),
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Mended<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        // A simple server answers before it is asked, which the client would take for an error.
        if !this.has_asked {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        while let Some(head) = &mut this.head {
            let mut room = [0; 4_096];
            let mut read = ReadBuf::new(&mut room);
            ready!(read_leniently(&mut this.stream, cx, &mut read))?;
            if let Some(start) = head.take(read.filled()).map_err(io::Error::from)? {
                this.start = start.into();
                this.head = None;
            }
        }
        if this.start.is_empty() {
            return read_leniently(&mut this.stream, cx, buffer);
        }
        let count = this.start.len().min(buffer.remaining());
        buffer.put_slice(&this.start.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Mended<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_asked = true;
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// The stream's owner closes it, once the client is done with it.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
