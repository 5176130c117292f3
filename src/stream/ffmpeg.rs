//! An `ffmpeg` child process that never outlives us, and what it complains of.

use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{OnceLock, mpsc};
use std::thread::{self, JoinHandle};

use crate::error::{Error, Result};

const COMPLAINTS_KEPT: usize = 3;
/// Logged as errors, although every frame is whole.
const HARMLESS: [&str; 3] = [
    "non monotonically increasing dts",
    "unable to decode APP fields",
    "mmco: unref short failure",
];

/// A command that logs errors only. Add arguments and pipes, and pass it to [`Ffmpeg::start`].
pub fn command() -> Command {
    command_logging("error")
}

/// A command whose log goes down to this level, for [`Ffmpeg::start_watched`].
pub fn command_logging(level: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(["-nostdin", "-nostats", "-hide_banner", "-loglevel"]);
    command.arg(format!("repeat+level+{level}"));
    command.env("AV_LOG_FORCE_NOCOLOR", "1").stdin(Stdio::null()).stdout(Stdio::null());
    command
}

/// Names a file so that no part of its name is taken for a protocol or a flag.
pub fn file_argument(path: &Path) -> std::ffi::OsString {
    let mut argument = std::ffi::OsString::from("file:");
    argument.push(path);
    argument
}

/// The major and minor version of libavformat, which unlike ffmpeg's own is a number in every
/// build: 58 in ffmpeg 4, 59.16 in 5.0, 59.27 in 5.1. What cannot be told is taken to be recent.
pub fn format_version() -> (u32, u32) {
    static VERSION: OnceLock<Option<(u32, u32)>> = OnceLock::new();
    let ask = || {
        let output = Command::new("ffmpeg").arg("-version").process_group(0).output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let mut parts = text.split_once("\nlibavformat")?.1.split('.');
        Some((parts.next()?.trim().parse().ok()?, parts.next()?.trim().parse().ok()?))
    };
    VERSION.get_or_init(ask).unwrap_or((u32::MAX, 0))
}

/// Killed and reaped when dropped.
pub struct Ffmpeg {
    child: Child,
    log: Option<JoinHandle<Vec<String>>>,
}

pub struct Ending {
    pub succeeded: bool,
    /// The first errors logged; there may be some even after success.
    pub complaints: String,
}

impl Ffmpeg {
    /// `name` is the video that it is needed for.
    pub fn start(command: Command, name: &Path) -> Result<Self> {
        Self::start_watched(command, name, |_| ())
    }

    /// `watch` sees each line of the log, on another thread.
    pub fn start_watched(
        mut command: Command,
        name: &Path,
        watch: impl FnMut(&LogLine) + Send + 'static,
    ) -> Result<Self> {
        let cannot_start = |error: io::Error| match error.kind() {
            io::ErrorKind::NotFound => Error::file(
                name,
                "needs ffmpeg, which is not on the PATH; install it, or use Y4M video (.y4m), \
                 which needs no ffmpeg",
            ),
            _ => Error::system("start ffmpeg", error),
        };
        let (log, log_writer) = io::pipe().map_err(cannot_start)?;
        command.stderr(log_writer).process_group(0);
        #[cfg(target_os = "linux")]
        die_with_parent(&mut command);

        // The parent-death signal follows the *thread* that spawned the child, so that is left to
        // the thread that reads its log to the end.
        let (sender, started) = mpsc::channel();
        let supervise = move || {
            let child = command.spawn();
            drop(command); // It holds the writing end of the log.
            let _ = sender.send(child);
            complaints(log, watch)
        };
        let log = thread::Builder::new().name("ffmpeg".into()).spawn(supervise);
        let log = Some(log.map_err(cannot_start)?);
        let child = started.recv().map_err(|e| Error::system("start ffmpeg", e))?;
        Ok(Self { child: child.map_err(cannot_start)?, log })
    }

    pub fn take_stdin(&mut self) -> Option<ChildStdin> {
        self.child.stdin.take()
    }

    pub fn take_stdout(&mut self) -> Option<ChildStdout> {
        self.child.stdout.take()
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
    }

    pub fn wait(&mut self) -> Result<Ending> {
        let status = self.child.wait().map_err(|e| Error::system("wait for ffmpeg", e))?;
        let mut lines = self.log.take().and_then(|log| log.join().ok()).unwrap_or_default();
        if lines.is_empty() && !status.success() {
            lines.push(format!("ended with {status}"));
        }
        Ok(Ending { succeeded: status.success(), complaints: lines.join("; ") })
    }
}

impl Drop for Ffmpeg {
    fn drop(&mut self) {
        self.kill();
        let _ = self.child.wait();
    }
}

#[cfg(target_os = "linux")]
fn die_with_parent(command: &mut Command) {
    use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};
    let parent = getpid();
    let arrange = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(parent) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
    };
    // SAFETY: between fork and exec the closure makes two system calls; it takes no lock and
    // allocates nothing.
    unsafe { command.pre_exec(arrange) };
}

const LEVELS: [&str; 8] =
    ["panic", "fatal", "error", "warning", "info", "verbose", "debug", "trace"];

/// As in "[h264 @ 0x5581f0] [error] no frame!".
pub struct LogLine<'a> {
    /// The innermost, such as "h264"; empty for ffmpeg's own lines.
    pub origin: &'a str,
    pub text: &'a str,
    /// It is an error, and not a harmless one.
    pub is_complaint: bool,
}

impl<'a> LogLine<'a> {
    fn parse(line: &'a str) -> Self {
        let (mut origin, mut text, mut is_error) = ("", line.trim(), false);
        while let Some((tag, rest)) = text.strip_prefix('[').and_then(|t| t.split_once("] ")) {
            match LEVELS.iter().position(|&level| level == tag) {
                Some(level) => is_error = level <= 2,
                None => origin = tag.split(' ').next().unwrap_or_default(),
            }
            text = rest;
        }
        let text = text.trim().trim_end_matches('.');
        let is_harmless = text.is_empty() || HARMLESS.iter().any(|known| text.contains(known));
        Self { origin, text, is_complaint: is_error && !is_harmless }
    }
}

/// Reads the log to its end, so that ffmpeg never blocks on it.
fn complaints(log: impl Read, mut watch: impl FnMut(&LogLine)) -> Vec<String> {
    let mut kept = Vec::<String>::new();
    for line in BufReader::new(log).split(b'\n').map_while(Result::ok) {
        let line = String::from_utf8_lossy(&line);
        let line = LogLine::parse(&line);
        watch(&line);
        if line.is_complaint && kept.len() < COMPLAINTS_KEPT && !kept.iter().any(|k| k == line.text)
        {
            kept.push(line.text.into());
        }
    }
    kept
}
