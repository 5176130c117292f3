//! A run's results so far, kept beside its checkpoints so that a resumed run's files are whole.

use std::fs::{File, OpenOptions};
use std::io::{BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use super::record::{Position, Record};
use crate::error::{Error, Result};

const BATCH_BYTES: usize = 1 << 16;
/// While the disk is full, so much is kept for when it has room again.
const MOST_UNWRITTEN: usize = 64 << 20;

#[derive(Default)]
struct State {
    /// With the length of its whole records.
    file: Option<(File, u64)>,
    unwritten: Vec<u8>,
    /// Only a checkpoint tries again then.
    is_failing: bool,
    /// After the last record written.
    next: Position,
    closed: bool,
    /// By a checkpoint. Telling nobody would still take a system call.
    is_awaited: bool,
}

impl State {
    fn flush(&mut self) -> std::io::Result<()> {
        let Some((file, len)) = &mut self.file else { return Ok(()) };
        let written =
            file.write_all_at(&self.unwritten, *len).inspect_err(|_| drop(file.set_len(*len)));
        self.is_failing = written.is_err();
        written.map(|()| *len += std::mem::take(&mut self.unwritten).len() as u64)
    }
}

/// The file is a series of records: the length and the CRC-32 of each, as little-endian `u32`,
/// then the record itself.
#[derive(Clone)]
pub struct ResultLog {
    path: PathBuf,
    state: Arc<(Mutex<State>, Condvar)>,
}

impl ResultLog {
    pub fn new(path: PathBuf) -> Self {
        Self { path, state: Arc::default() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn failed(&self, error: impl ToString) -> Error {
        Error::file(&self.path, error)
    }

    /// Hands over the records before sample `position`, and forgets those after it.
    pub fn resume(
        &self,
        position: u64,
        mut each: impl FnMut(Record) -> Result<()>,
    ) -> Result<Position> {
        let mut next = Position::default();
        let file =
            OpenOptions::new().read(true).write(true).create(true).truncate(false).open(&self.path);
        let file = file.map_err(|e| self.failed(e))?;
        let (mut reader, mut end, mut kept) = (BufReader::new(&file), 0, 0);
        while let Some((record, bytes)) =
            read_record(&mut reader).filter(|(record, _)| record.sample < position)
        {
            (end, kept) = (end + bytes, kept + u64::from(!record.details.is_late));
            next.pass(&record);
            each(record)?;
        }
        if next.answer < position {
            next = Position { answer: position, score: position };
        }
        if kept < position {
            tracing::warn!(
                "the results of {} earlier samples are lost, so the files will lack them",
                position - kept
            );
        }
        file.set_len(end).map_err(|e| self.failed(e))?;
        *self.state() = State { file: Some((file, end)), next, ..State::default() };
        self.state.1.notify_all();
        Ok(next)
    }

    pub fn append(&self, record: &Record) -> Result<()> {
        let bytes = record.encode().map_err(|e| self.failed(e))?;
        let head = [bytes.len() as u32, crc32fast::hash(&bytes)].map(u32::to_le_bytes);
        let mut state = self.state();
        if state.unwritten.len() < MOST_UNWRITTEN {
            state.unwritten.extend(head.as_flattened().iter().chain(&bytes));
        }
        if state.unwritten.len() >= BATCH_BYTES
            && !state.is_failing
            && let Err(error) = state.flush()
        {
            tracing::warn!(
                "{}; the run goes on, with no new checkpoint until it can be written",
                self.failed(error)
            );
        }
        state.next.pass(record);
        if std::mem::take(&mut state.is_awaited) {
            self.state.1.notify_all();
        }
        Ok(())
    }

    /// No more records will come.
    pub fn close(&self) {
        self.state().closed = true;
        self.state.1.notify_all();
    }

    /// Returns once the records before `position` are on the disk.
    pub fn secure(&self, position: Position) -> Result<()> {
        let waited = self.state.1.wait_while(self.state(), |state| {
            state.is_awaited = state.next.is_before(position) && !state.closed;
            state.is_awaited
        });
        let mut state = waited.unwrap_or_else(PoisonError::into_inner);
        if state.next.is_before(position) {
            return Err(self
                .failed("lacks the newest results, so the earlier checkpoints are kept instead"));
        }
        state.flush().map_err(|e| self.failed(e))?;
        let Some(file) = state.file.as_ref().map(|(file, _)| file.try_clone()) else {
            return Ok(());
        };
        // Results keep coming while the disk works.
        drop(state);
        file.and_then(|file| file.sync_data()).map_err(|e| self.failed(e))
    }
}

/// With its size in the file; none at the end, or where a crash cut it short.
fn read_record(reader: &mut impl Read) -> Option<(Record, u64)> {
    let (mut head, mut bytes) = ([[0; 4]; 2], Vec::new());
    reader.read_exact(head.as_flattened_mut()).ok()?;
    let [len, crc] = head.map(u32::from_le_bytes);
    reader.take(len.into()).read_to_end(&mut bytes).ok()?;
    let record = Record::decode(&bytes).filter(|_| crc32fast::hash(&bytes) == crc)?;
    Some((record, 8 + u64::from(len)))
}
