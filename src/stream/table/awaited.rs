//! Lines that can be waited for until a deadline, whatever they are read through.

use std::io;
use std::sync::mpsc::{self, Receiver};
use std::time::Instant;

use super::lines::{AnyLines, Line};

type Next = Option<io::Result<Line>>;

#[derive(Default)]
pub struct Awaited {
    /// None while a thread has them, to wait for the next.
    lines: Option<AnyLines>,
    coming: Option<Receiver<(Next, AnyLines)>>,
    arrived: Option<Next>,
}

impl Awaited {
    pub fn new(lines: AnyLines) -> Self {
        Self { lines: Some(lines), ..Self::default() }
    }

    /// Whether the next line, or the end, has come by then.
    pub fn has_line_by(&mut self, deadline: Instant) -> io::Result<bool> {
        let Some(left) = deadline.checked_duration_since(Instant::now()) else { return Ok(false) };
        if let Some(mut lines) = self.lines.take_if(|_| self.arrived.is_none()) {
            let (sender, receiver) = mpsc::channel();
            let wait = move || drop(sender.send((lines.next(), lines)));
            std::thread::Builder::new().name("table".into()).spawn(wait)?;
            self.coming = Some(receiver);
        }
        if let Some((next, lines)) = self.coming.as_ref().and_then(|c| c.recv_timeout(left).ok()) {
            *self = Self { arrived: Some(next), ..Self::new(lines) };
        }
        Ok(self.arrived.is_some())
    }
}

impl Iterator for Awaited {
    type Item = io::Result<Line>;

    fn next(&mut self) -> Next {
        if let Some((next, lines)) = self.coming.take().and_then(|coming| coming.recv().ok()) {
            *self = Self { arrived: Some(next), ..Self::new(lines) };
        }
        self.arrived.take().unwrap_or_else(|| self.lines.as_mut()?.next())
    }
}
