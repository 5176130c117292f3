//! Times a link between two workers.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::{Address, Header, Receiver, Route, Sender};
use crate::error::{Error, Result};

const PROBE_LEN: usize = 1 << 20;
const ROUNDS: usize = 3;

/// What one message costs each of a link's two ends.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkCost {
    pub seconds_per_message: f64,
    pub seconds_per_byte: f64,
}

pub fn probe_route(to: &Address) -> Route {
    Route::new(to, PROBE_LEN, 1)
}

pub fn send_probe(mut link: Sender) -> Result<LinkCost> {
    let source = vec![1.0; PROBE_LEN];
    // A round trip is the work of both ends. The best one is clear of page faults.
    let mut half_round_trip = |header: Header| -> Result<f64> {
        let mut best = f64::INFINITY;
        for _ in 0..ROUNDS {
            let start = Instant::now();
            if header.has_payload() {
                link.reserve()?.copy_from_slice(&source);
            }
            link.send(header)?;
            link.flush()?;
            best = best.min(start.elapsed().as_secs_f64());
        }
        Ok(best / 2.0)
    };
    let (full, empty) =
        (half_round_trip(Header::Data)?, half_round_trip(Header::Gradient { present: false })?);
    Ok(LinkCost {
        seconds_per_message: empty,
        seconds_per_byte: (full - empty).max(0.0) / (4 * PROBE_LEN) as f64,
    })
}

/// Reads messages until the sender is done.
pub fn answer_probe(mut link: Receiver) -> Result<()> {
    let mut sink = vec![0.0; PROBE_LEN];
    loop {
        match link.receive() {
            Ok(Header::Data) => std::hint::black_box(&mut sink).copy_from_slice(link.payload()),
            Ok(_) => {}
            Err(Error::LinkClosed) => return Ok(()),
            Err(error) => return Err(error),
        }
    }
}
