//! Where lines go as they come: a file, a pipe or standard output.

use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Signal, getpid, kill_process};
use tokio_util::sync::CancellationToken;

use crate::atomic_file::AtomicFile;
use crate::console::beside_progress;
use crate::error::{Error, Result};

/// A pipe that has any room takes so many bytes without blocking.
const PIPE_BUF: usize = 4096;
const GLANCE: Duration = Duration::from_millis(50);
/// How long a run that is stopping waits for a reader that takes nothing.
const LAST_CALL: Duration = Duration::from_secs(3);

/// A path that results go to. A pipe is opened at once, as its reader may wait for that before it
/// gives any input.
#[derive(Clone)]
pub struct Destination {
    pub path: PathBuf,
    pipe: Option<Arc<OnceLock<io::Result<File>>>>,
}

/// Nobody reads the results any more, so the run ends in order.
fn end_run() {
    let _ = kill_process(getpid(), Signal::TERM);
}

impl Destination {
    pub fn open(path: &Path) -> Result<Self> {
        let mut destination = Self { path: path.into(), pipe: None };
        let is_stdout = destination.is_stdout();
        if !is_stdout && !path.metadata().is_ok_and(|it| !it.is_file() && !it.is_dir()) {
            return Ok(destination);
        }
        let (pipe, path) = (destination.pipe.insert(Arc::default()).clone(), path.to_owned());
        let watch = move || {
            let opened = pipe.get_or_init(|| match is_stdout {
                true => io::stdout().as_fd().try_clone_to_owned().map(File::from),
                false => OpenOptions::new().write(true).open(path),
            });
            if let Ok(file) = opened {
                // With no event asked for, this returns only for a hang-up.
                while poll(&mut [PollFd::new(file, PollFlags::empty())], None).is_err() {
                    std::thread::sleep(GLANCE);
                }
                end_run();
            }
        };
        let spawned = std::thread::Builder::new().name("results".into()).spawn(watch);
        spawned.map(|_| destination).map_err(|e| Error::system("start a thread", e))
    }

    pub fn is_stdout(&self) -> bool {
        [Path::new("-"), Path::new("/dev/stdout")].contains(&self.path.as_path())
    }

    /// What it is given cannot be taken back.
    pub fn is_pipe(&self) -> bool {
        self.pipe.is_some()
    }
}

pub struct LineWriter {
    destination: Destination,
    /// Until it has been written.
    header: Option<String>,
    appends: bool,
    /// With its length. It is left alone until there is a line for it.
    file: Option<(File, u64)>,
    stop: CancellationToken,
    is_gone: bool,
}

impl LineWriter {
    pub fn new(
        destination: Destination,
        header: String,
        appends: bool,
        stop: CancellationToken,
    ) -> Result<Self> {
        let (path, mut first) = (&destination.path, String::new());
        if !destination.is_pipe() {
            AtomicFile::create(path)?;
            if let Some(file) = appends.then(|| File::open(path).ok()).flatten() {
                let mut start = BufReader::new(io::Read::take(file, header.len() as u64));
                start.read_line(&mut first).map_err(|e| Error::file(path, e))?;
            }
        }
        if !first.is_empty() && first != header {
            return Err(Error::file(
                path,
                "has other columns than this run would add; move it away",
            ));
        }
        let header = Some(header).filter(|_| first.is_empty());
        Ok(Self { destination, header, appends, file: None, stop, is_gone: false })
    }

    /// `line` has its line feed.
    pub fn write(&mut self, line: &str) -> Result<()> {
        let text = self.header.take().unwrap_or_default() + line;
        let written = match self.destination.pipe.clone() {
            Some(_) if self.is_gone => Ok(()),
            Some(pipe) => self.write_to_pipe(&pipe, text.as_bytes()),
            None => self.write_to_file(text.as_bytes()),
        };
        written.map_err(|e| Error::file(&self.destination.path, e))
    }

    fn write_to_file(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (file, len) = match &mut self.file {
            Some(open) => open,
            None => {
                let file =
                    OpenOptions::new().create(true).append(true).open(&self.destination.path)?;
                let len = if self.appends { file.metadata()?.len() } else { 0 };
                file.set_len(len)?;
                self.file.insert((file, len))
            }
        };
        // A full disk must not leave half a line.
        file.write_all(bytes).inspect_err(|_| drop(file.set_len(*len)))?;
        *len += bytes.len() as u64;
        Ok(())
    }

    fn write_to_pipe(
        &mut self,
        pipe: &OnceLock<io::Result<File>>,
        mut bytes: &[u8],
    ) -> io::Result<()> {
        let mut stalled = None;
        while !bytes.is_empty() {
            let written = match pipe.get() {
                Some(Ok(file)) => write_some(file, bytes),
                Some(Err(error)) => return Err(error.kind().into()),
                None => {
                    std::thread::sleep(GLANCE);
                    Ok(0)
                }
            };
            match written {
                Ok(0) if self.stop.is_cancelled() => {
                    self.is_gone = stalled.get_or_insert_with(Instant::now).elapsed() > LAST_CALL;
                }
                Ok(count) => (bytes, stalled) = (&bytes[count..], None),
                Err(error) if has_hung_up(&error) => {
                    self.is_gone = true;
                    end_run();
                }
                Err(error) => return Err(error),
            }
            if self.is_gone {
                break;
            }
        }
        Ok(())
    }
}

/// Gives 0 after a short wait if there is no room.
fn write_some(mut file: &File, bytes: &[u8]) -> io::Result<usize> {
    let wait = Timespec { tv_sec: 0, tv_nsec: GLANCE.subsec_nanos().into() };
    if poll(&mut [PollFd::new(file, PollFlags::OUT)], Some(&wait)).unwrap_or(0) == 0 {
        return Ok(0);
    }
    let written = match bytes.len() {
        _ if file.is_terminal() => beside_progress(|| file.write(bytes)),
        len if len > PIPE_BUF && !file.metadata()?.is_file() => file.write(&bytes[..PIPE_BUF]),
        _ => file.write(bytes),
    };
    written.or_else(|error| match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => Ok(0),
        _ => Err(error),
    })
}

/// A terminal that has closed gives EIO.
fn has_hung_up(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::PIPE | Errno::IO | Errno::CONNRESET))
}
