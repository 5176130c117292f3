//! Running the programs.

use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

/// Only a hang takes this long, even on a crowded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// `partime` in `folder`, with the words of `line` as its arguments.
pub fn partime(folder: &Path, line: &str) -> Command {
    program(env!("CARGO_BIN_EXE_partime"), folder, line)
}

pub fn program(path: &str, folder: &Path, line: &str) -> Command {
    let mut command = Command::new(path);
    command.current_dir(folder).args(line.split_whitespace());
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// Returns its standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?} failed:\n{}", text(&output.stderr));
    text(&output.stdout)
}

#[track_caller]
pub fn json(command: &mut Command) -> serde_json::Value {
    serde_json::from_str(&succeeds(command)).unwrap()
}

/// It must end with one error message, which holds each of `words`.
#[track_caller]
pub fn fails(command: &mut Command, words: &[&str]) {
    assert_failed(&command.output().unwrap(), words);
}

#[track_caller]
pub fn assert_failed(output: &Output, words: &[&str]) {
    let log = text(&output.stderr);
    let errors: Vec<&str> = log.lines().filter(|line| line.starts_with("error: ")).collect();
    assert!(matches!(output.status.code(), Some(1 | 2)), "it ended with {}:\n{log}", output.status);
    assert!(errors.len() == 1 && !log.contains("panicked"), "expected one error:\n{log}");
    for word in words {
        assert!(errors[0].contains(word), "{word:?} is missing from: {}", errors[0]);
    }
}

#[track_caller]
pub fn wait_for<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A process's state letter and its parent.
fn state(pid: u32) -> Option<(char, u32)> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.parse().ok()?, fields.next()?.parse().ok()?))
}

pub fn is_running(pid: u32) -> bool {
    state(pid).is_some_and(|(letter, _)| letter != 'Z')
}

/// In the order of their start.
pub fn children(parent: u32) -> Vec<u32> {
    let pids = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    pids.filter(|&pid| state(pid).is_some_and(|(letter, own)| own == parent && letter != 'Z'))
        .collect()
}

/// A process that has ended meanwhile is no failure.
pub fn signal(pid: u32, signal: Signal) {
    let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), signal);
}

/// A process that does not outlive its test.
pub struct Background(Option<Child>);

impl Background {
    pub fn start(command: &mut Command) -> Self {
        Self(Some(command.spawn().unwrap()))
    }

    pub fn child(&mut self) -> &mut Child {
        self.0.as_mut().unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.0.as_ref().unwrap().id()
    }

    pub fn has_ended(&mut self) -> bool {
        self.child().try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn output(mut self) -> Output {
        wait_for("a program to end", || self.has_ended().then_some(()));
        self.0.take().unwrap().wait_with_output().unwrap()
    }

    /// Returns its standard output.
    #[track_caller]
    pub fn succeeds(self) -> String {
        let output = self.output();
        assert!(output.status.success(), "it failed:\n{}", text(&output.stderr));
        text(&output.stdout)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = child.kill();
            let _ = child.wait();
        }
    }
}
