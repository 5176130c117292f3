//! Log lines on standard error: plain for people, or one JSON object a line.

use std::fmt::Debug;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use serde_json::{Map, Value};
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

pub const FORMATS: [&str; 2] = ["text", "json"];
/// Hands the format on to the workers that a coordinator starts.
pub const FORMAT_VARIABLE: &str = "PARTIME_LOG_FORMAT";

static FORMAT: OnceLock<String> = OnceLock::new();
static STAGE: Mutex<Option<usize>> = Mutex::new(None);
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());
const MOST_WARNINGS_KEPT: usize = 100;

/// `write` takes each line.
pub fn start(write: fn(&str)) {
    tracing_subscriber::registry().with(Lines(write)).init();
}

pub fn set_format(format: String) {
    FORMAT.get_or_init(|| format);
}

pub fn format() -> &'static str {
    FORMAT.get().map_or(FORMATS[0], String::as_str)
}

/// This process's lines name the stage from now on.
pub fn set_stage(stage: usize) {
    *STAGE.lock().unwrap_or_else(PoisonError::into_inner) = Some(stage);
}

/// The first that this process has logged, each once.
pub fn warnings() -> Vec<String> {
    WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).clone()
}

fn keep_warning(message: &str) {
    let mut kept = WARNINGS.lock().unwrap_or_else(PoisonError::into_inner);
    if kept.len() < MOST_WARNINGS_KEPT && kept.iter().all(|earlier| earlier != message) {
        kept.push(message.to_owned());
    }
}

struct Lines(fn(&str));

impl<S: Subscriber> Layer<S> for Lines {
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        *metadata.level() <= Level::INFO && metadata.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let mut fields = Fields(Map::new());
        event.record(&mut fields);
        let level = match *event.metadata().level() {
            Level::ERROR => "error",
            Level::WARN => "warning",
            _ => "info",
        };
        let (mut fields, stage) = (fields.0, *STAGE.lock().unwrap_or_else(PoisonError::into_inner));
        if let ("warning", Some(Value::String(message))) = (level, fields.get("message")) {
            keep_warning(message);
        }
        if format() == "json" {
            let time =
                SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64();
            fields.extend([
                ("time".into(), time.into()),
                ("level".into(), level.into()),
                ("pid".into(), std::process::id().into()),
            ]);
            fields.extend(stage.map(|stage| ("stage".into(), stage.into())));
            return self.0(&Value::Object(fields).to_string());
        }
        let level = if level == "info" { String::new() } else { format!("{level}: ") };
        let stage = stage.map(|stage| format!("stage {stage}: ")).unwrap_or_default();
        self.0(&format!(
            "{level}{stage}{}",
            fields.get("message").and_then(Value::as_str).unwrap_or_default()
        ));
    }
}

struct Fields(Map<String, Value>);

impl Visit for Fields {
    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.insert(field.name().into(), value.into());
    }

    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.0.insert(field.name().into(), format!("{value:?}").into());
    }
}
