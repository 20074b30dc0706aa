//! Cuts a connection's bytes into messages (RFC 3261 §18.3) and keep-alives (RFC 5626 §4.4.1).

use bytes::{Buf, Bytes, BytesMut};

use super::MAX_MESSAGE;
use super::parse::{BodyLength, head_length, split_header, unfolded};

#[derive(Debug, PartialEq, Eq)]
pub enum Frame {
    /// To be answered with one CRLF.
    Ping,
    Message(Bytes),
    /// A message whose end cannot be found. It is still answered, and then the connection is closed.
    Last(Bytes),
}

#[derive(Debug, Default)]
pub struct Framer {
    buffer: BytesMut,
    /// How far the buffer is known to hold no end of the head, so that a trickle costs no rescans.
    searched: usize,
    message_length: Option<usize>,
    blank_lines: u8,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether a message has begun and not ended.
    pub fn is_mid_message(&self) -> bool {
        !self.buffer.is_empty()
    }

    pub fn pop(&mut self) -> Option<Frame> {
        while let Some(&byte @ (b'\r' | b'\n')) = self.buffer.first() {
            self.buffer.advance(1);
            self.blank_lines += u8::from(byte == b'\n');
            if self.blank_lines == 2 {
                self.blank_lines = 0;
                return Some(Frame::Ping);
            }
        }
        if self.buffer.is_empty() {
            // An idle connection holds no memory.
            self.buffer = BytesMut::new();
            return None;
        }
        self.blank_lines = 0;
        if self.message_length.is_none() {
            let Some(head) = head_length(&self.buffer, self.searched) else {
                self.searched = self.buffer.len().saturating_sub(2);
                return (self.buffer.len() > MAX_MESSAGE).then(|| self.give_up());
            };
            let mut length = BodyLength::default();
            for line in unfolded(&String::from_utf8_lossy(&self.buffer[..head])) {
                split_header(&line).map(|(name, value)| length.read(name, value));
            }
            let Ok(body) = length.check(head) else {
                return Some(self.give_up());
            };
            self.message_length = Some(head + body.unwrap_or(0));
        }
        let length = self.message_length.take_if(|length| *length <= self.buffer.len())?;
        self.searched = 0;
        Some(Frame::Message(self.buffer.split_to(length).freeze()))
    }

    fn give_up(&mut self) -> Frame {
        Frame::Last(std::mem::take(self).buffer.freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EMPTY: &str = "OPTIONS sip:a SIP/2.0\r\nl:0\r\n\r\n";
    const FULL: &str = "MESSAGE sip:a SIP/2.0\r\ncontent-length :\r\n 6\r\n\r\n\r\n\r\nhi";

    fn frames(stream: &str, chunk: usize) -> Vec<Frame> {
        let mut framer = Framer::default();
        let mut frames = Vec::new();
        for bytes in stream.as_bytes().chunks(chunk) {
            framer.push(bytes);
            frames.extend(std::iter::from_fn(|| framer.pop()));
        }
        frames
    }

    #[test]
    fn every_way_of_cutting_a_stream_gives_the_same_frames() {
        let stream = format!("{EMPTY}\r\n\r\n{FULL}\r\n{EMPTY}{}", &FULL[..FULL.len() - 1]);
        let message = |text: &'static str| Frame::Message(text.into());
        for chunk in 1..=stream.len() {
            assert_eq!(frames(&stream, chunk), [message(EMPTY), Frame::Ping, message(FULL), message(EMPTY)]);
        }
    }

    #[test]
    fn a_message_without_a_usable_length_is_the_last() {
        let endless = format!("OPTIONS sip:a SIP/2.0\r\nSubject: {}", "x".repeat(MAX_MESSAGE));
        for stream in [
            EMPTY.replace("l:0", "l:-1"),
            EMPTY.replace("l:0", "l:999999"),
            EMPTY.replace("l:0", "l:0\r\nl:1"),
            endless,
        ] {
            assert!(matches!(frames(&stream, 4096)[0], Frame::Last(_)));
        }
    }
}
