//! How the samples were read that weights have learned from. A safetensors file keeps that as JSON,
//! under one key of its metadata.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

const KEY: &str = "partime";
/// That of the format.
const MOST_HEADER_BYTES: u64 = 100_000_000;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InputNotes {
    /// Of the only input, if that is a table.
    pub columns: Vec<String>,
    pub classes: Vec<String>,
    /// As `--mean` and `--std` gave them.
    pub mean: Vec<Vec<f32>>,
    pub std: Vec<Vec<f32>>,
}

#[derive(Deserialize)]
struct Header {
    #[serde(rename = "__metadata__")]
    metadata: HashMap<String, String>,
}

impl InputNotes {
    /// Empty for a file that has none, or that is no safetensors file.
    pub fn read(path: &Path) -> Self {
        File::open(path).ok().filter(|_| path.is_file()).map(Self::of_file).unwrap_or_default()
    }

    pub(super) fn of_file(mut file: impl Read) -> Self {
        let mut read = || {
            let (mut len, mut header) = ([0; 8], Vec::new());
            file.read_exact(&mut len).ok()?;
            let len = Some(u64::from_le_bytes(len)).filter(|&len| len <= MOST_HEADER_BYTES)?;
            file.by_ref().take(len).read_to_end(&mut header).ok()?;
            serde_json::from_str(serde_json::from_slice::<Header>(&header).ok()?.metadata.get(KEY)?)
                .ok()
        };
        read().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn metadata(&self) -> Option<HashMap<String, String>> {
        let text = serde_json::to_string(self).ok().filter(|_| !self.is_empty())?;
        Some([(KEY.into(), text)].into())
    }
}
