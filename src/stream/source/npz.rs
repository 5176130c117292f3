//! One array of an `.npz` archive, chosen as in `data.npz:x_train`.

use std::path::Path;

use super::bytes::Bytes;
use crate::error::Result;

/// A message lists this many arrays.
const LISTED: usize = 20;

/// The file, and the array that is named after it.
pub fn split(path: &Path) -> (&Path, Option<&str>) {
    let end = |text: &str| text.to_ascii_lowercase().rfind(".npz:").map(|at| at + ".npz".len());
    match path.to_str().filter(|_| !path.exists()).and_then(|text| Some((text, end(text)?))) {
        Some((text, end)) => (Path::new(&text[..end]), Some(&text[end + 1..])),
        None => (path, None),
    }
}

/// Leaves other `bytes` than an archive of arrays as they are.
pub fn choose(bytes: Bytes, wanted: Option<&str>) -> Result<Bytes> {
    // An archive of one file has been unpacked already.
    let only = bytes.plain_name.to_string_lossy().into_owned();
    let names: Vec<&str> = match &bytes.members[..] {
        [] => vec![&only],
        members => members.iter().map(|member| member.name.as_str()).collect(),
    };
    let arrays: Vec<&str> = names.iter().filter_map(|name| name.strip_suffix(".npy")).collect();
    let list = arrays[..arrays.len().min(LISTED)].join(", ");
    let Some(wanted) = wanted else {
        if arrays.len() < 2 {
            return Ok(bytes);
        }
        let example = format!("{}:{}", bytes.name.display(), arrays[0]);
        return Err(match split(Path::new(&example)) {
            (_, Some(_)) => {
                bytes.error(format!("holds the arrays {list}; name one, as in {example}"))
            }
            _ => bytes.several_files(),
        });
    };
    match names.iter().position(|name| name.strip_suffix(".npy") == Some(wanted)) {
        Some(_) if bytes.members.is_empty() => Ok(bytes),
        Some(index) => bytes.member(&bytes.members[index]),
        None if arrays.is_empty() => {
            Err(bytes.error("is not an archive of arrays; write it with numpy.savez"))
        }
        None => Err(bytes.error(format!("has no array {wanted:?}; name one of {list}"))),
    }
}
