//! State dicts as `torch.save` writes them: a pickle of views, and the storages that they look at.

use std::collections::HashMap;
use std::io::{self, Cursor};

use safetensors::Dtype;
use zip::ZipArchive;

use super::Weights;
use super::pickle::{Id, Object, Pickle};
use crate::tensor::element_count;

const ZIP_MAGIC: &[u8] = b"PK\x03\x04";
/// A number that starts the format of PyTorch before 1.6.
const LEGACY_MAGIC: &[u8] = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19";
const DAMAGED: &str = "is not a whole PyTorch file; save or copy it again";
const REMEDY: &str = "save the weights alone, with torch.save(model.state_dict(), file)";
const BIG_ENDIAN: &str = "was saved on a big-endian machine; load and save it again on this one";
/// Where training scripts keep the state dict in a checkpoint.
const KEYS: [&str; 3] = ["state_dict", "model_state_dict", "model"];
/// What `DataParallel` and `torch.compile` put before every name.
const PREFIXES: [&str; 2] = ["module.", "_orig_mod."];
/// Views may share and repeat their storage, but this many values a byte are no network's.
const MAX_VALUES_PER_BYTE: usize = 16;
const MAX_RANK: usize = 32;

pub fn is_pytorch(bytes: &[u8]) -> bool {
    let mut start = bytes.windows(LEGACY_MAGIC.len()).take(12);
    bytes.starts_with(ZIP_MAGIC) || start.any(|window| window == LEGACY_MAGIC)
}

pub fn read(bytes: &[u8]) -> Result<Weights, String> {
    let (pickle, storages) =
        if bytes.starts_with(ZIP_MAGIC) { archive(bytes)? } else { legacy(bytes)? };
    let mut views = Vec::new();
    for &[key, value] in state_dict(&pickle)? {
        let name = pickle.text(key).ok_or(DAMAGED)?;
        let unfit = || format!("{name:?} is not a plain tensor of floating-point values; {REMEDY}");
        views.push((name, View::of(&pickle, value).ok_or_else(unfit)?));
    }
    while let Some(prefix) =
        PREFIXES.iter().find(|&p| views.iter().all(|(name, _)| name.starts_with(p)))
    {
        views.iter_mut().for_each(|(name, _)| *name = &name[prefix.len()..]);
    }
    let cost = |sum: usize, (name, view): &(&str, View)| {
        sum.checked_add(view.values)?.checked_add(name.len())
    };
    let most = (MAX_VALUES_PER_BYTE * bytes.len()).min(crate::host::free_memory() as usize / 8);
    if views.iter().try_fold(0, cost).is_none_or(|values| values > most) {
        return Err("holds tensors far larger than itself, or than the free memory; check that it is the right file".into());
    }
    let mut weights = Weights::default();
    for (name, view) in views {
        let data = storages.get(view.storage).and_then(|storage| view.gather(storage));
        weights.insert(name, view.kind, &view.shape, &data.ok_or(DAMAGED)?)?;
    }
    Ok(weights)
}

type Storages<'a> = HashMap<String, &'a [u8]>;

fn archive(bytes: &[u8]) -> Result<(Pickle<'_>, Storages<'_>), String> {
    let mut zip = ZipArchive::new(Cursor::new(bytes)).map_err(|_| DAMAGED)?;
    if zip.file_names_raw().any(|name| name.ends_with(b"/constants.pkl")) {
        return Err(format!("is a TorchScript program; {REMEDY}"));
    }
    let (mut records, mut unread) = (HashMap::new(), bytes.len());
    for index in 0..zip.len() {
        let mut file = zip.by_index(index).map_err(|error| match error {
            zip::result::ZipError::CompressionMethodNotSupported(_) => {
                "is compressed, which torch.save does not do; unpack it first"
            }
            _ => DAMAGED,
        })?;
        // Reading it to its end checks its CRC.
        let length = io::copy(&mut file, &mut io::sink()).map_err(|_| DAMAGED)? as usize;
        unread = unread.checked_sub(length).ok_or(DAMAGED)?;
        let data = file.data_start().and_then(|start| bytes.get(start as usize..)?.get(..length));
        let name = String::from_utf8_lossy(file.name_raw());
        let name = name.split_once('/').map_or("", |(_, name)| name).to_owned();
        records.insert(name, data.ok_or(DAMAGED)?);
    }
    if records.get("byteorder").is_some_and(|&order| order != b"little") {
        return Err(BIG_ENDIAN.into());
    }
    let foreign = || format!("is an archive, but not of a state dict; {REMEDY}");
    let pickle =
        Pickle::read(&mut records.remove("data.pkl").ok_or_else(foreign)?).ok_or(DAMAGED)?;
    let storage = |(name, data): (String, _)| Some((name.strip_prefix("data/")?.to_owned(), data));
    Ok((pickle, records.into_iter().filter_map(storage).collect()))
}

/// Five pickles, then each storage after its number of elements.
fn legacy(mut bytes: &[u8]) -> Result<(Pickle<'_>, Storages<'_>), String> {
    let mut next = || Pickle::read(&mut bytes).ok_or(DAMAGED);
    let (_magic, _version, system, pickle, keys) = (next()?, next()?, next()?, next()?, next()?);
    let denies = |&[key, value]: &[Id; 2]| {
        system.text(key) == Some("little_endian") && system.size(value) == Some(0)
    };
    if system.dict(system.root).is_some_and(|facts| facts.iter().any(denies)) {
        return Err(BIG_ENDIAN.into());
    }
    let kinds: HashMap<_, _> = pickle.ids().filter_map(|id| storage(&pickle, id)).collect();
    let mut cut = |&key: &Id| {
        let key = keys.text(key)?;
        let count = u64::from_le_bytes(bytes.split_off(..8)?.try_into().ok()?) as usize;
        Some((
            key.to_owned(),
            bytes.split_off(..count.checked_mul(kinds.get(key)?.bitsize() / 8)?)?,
        ))
    };
    let storages = keys.list(keys.root).and_then(|keys| keys.iter().map(&mut cut).collect());
    Ok((pickle, storages.ok_or(DAMAGED)?))
}

/// The items of the one dict of tensors, of which there is at least one.
fn state_dict<'p>(pickle: &'p Pickle) -> Result<&'p [[Id; 2]], String> {
    let is_tensor = |&[_, value]: &[Id; 2]| View::of(pickle, value).is_some();
    let mut id = pickle.root;
    // A dict may hold itself, so the descent needs a bound.
    for _ in 0..4 {
        let items = match (pickle.get(id), pickle.dict(id)) {
            (_, Some(items)) => items,
            (Object::Call(..), _) if View::of(pickle, id).is_none() => {
                return Err(format!("holds a whole pickled module; {REMEDY}"));
            }
            _ => break,
        };
        let is_nested = |item: &&[Id; 2]| {
            matches!(pickle.get(item[1]), Object::Dict(_) | Object::Call(..)) && !is_tensor(item)
        };
        let under =
            |key| items.iter().filter(is_nested).find(|item| pickle.text(item[0]) == Some(key));
        let starts_with_tensor =
            |item: &&[Id; 2]| pickle.dict(item[1]).and_then(<[_]>::first).is_some_and(is_tensor);
        let candidates: Vec<_> = items.iter().filter(starts_with_tensor).take(2).collect();
        id = match (KEYS.into_iter().find_map(under), &candidates[..]) {
            (Some(item), _) | (None, &[item]) => item[1],
            (None, []) if items.iter().any(is_tensor) => return Ok(items),
            (None, []) => break,
            (None, [a, b, ..]) => {
                let [a, b] = [a, b].map(|item| pickle.text(item[0]).unwrap_or_default());
                return Err(format!("holds state dicts under both {a:?} and {b:?}; {REMEDY}"));
            }
        };
    }
    Err(format!("holds no state dict; {REMEDY}"))
}

/// Its key, and the type of its elements.
fn storage<'a>(pickle: &Pickle<'a>, id: Id) -> Option<(&'a str, Dtype)> {
    let Object::Persistent(identity) = *pickle.get(id) else { return None };
    let &[_, class, key, _device, _count, ref part @ ..] = pickle.list(identity)? else {
        return None;
    };
    // Before PyTorch 0.4.1, a storage could be a part of another.
    let is_whole = part.first().is_none_or(|&part| pickle.list(part).is_none());
    let Object::Global(_, class) = *pickle.get(class) else { return None };
    let kind = match class.strip_suffix("Storage").filter(|_| is_whole)? {
        "Float" => Dtype::F32,
        "Double" => Dtype::F64,
        "Half" => Dtype::F16,
        "BFloat16" => Dtype::BF16,
        "Long" => Dtype::I64,
        "Int" => Dtype::I32,
        "Short" => Dtype::I16,
        "Char" => Dtype::I8,
        "Byte" => Dtype::U8,
        "Bool" => Dtype::BOOL,
        _ => return None,
    };
    Some((pickle.text(key)?, kind))
}

/// A tensor. The offset and the strides count elements.
struct View<'a> {
    storage: &'a str,
    kind: Dtype,
    offset: usize,
    shape: Vec<usize>,
    strides: Vec<usize>,
    values: usize,
}

impl<'a> View<'a> {
    fn of(pickle: &Pickle<'a>, id: Id) -> Option<Self> {
        let call = |id| {
            let Object::Call(function, arguments) = *pickle.get(id) else { return None };
            let Object::Global("torch._utils", name) = *pickle.get(function) else { return None };
            Some((name, pickle.list(arguments)?))
        };
        let (function, arguments) = match call(id)? {
            ("_rebuild_parameter" | "_rebuild_parameter_with_state", &[tensor, ..]) => {
                call(tensor)?
            }
            tensor => tensor,
        };
        // A seventh argument would say that the values are to be negated or conjugated.
        let ("_rebuild_tensor" | "_rebuild_tensor_v2", 4..=6) = (function, arguments.len()) else {
            return None;
        };
        let sizes = |id| -> Option<Vec<usize>> {
            let sizes = pickle.list(id).filter(|sizes| sizes.len() <= MAX_RANK)?;
            sizes.iter().map(|&size| pickle.size(size)).collect()
        };
        let ((storage, kind), offset) =
            (storage(pickle, arguments[0])?, pickle.size(arguments[1])?);
        let (shape, strides) = (sizes(arguments[2])?, sizes(arguments[3])?);
        let values = element_count(&shape).filter(|_| shape.len() == strides.len())?;
        Some(Self { storage, kind, offset, shape, strides, values })
    }

    /// Its elements in row-major order. None if one lies outside the storage.
    fn gather(&self, storage: &[u8]) -> Option<Vec<u8>> {
        let (width, mut axes, mut run) = (self.kind.bitsize() / 8, self.shape.len(), 1);
        if self.values == 0 {
            return Some(Vec::new());
        }
        // The last axes are copied in one piece as far as they are contiguous.
        while axes > 0 && (self.strides[axes - 1] == run || self.shape[axes - 1] == 1) {
            axes -= 1;
            run *= self.shape[axes];
        }
        let mut data = Vec::with_capacity(self.values * width);
        for mut index in 0..self.values / run {
            let mut start = self.offset;
            for (size, stride) in self.shape[..axes].iter().zip(&self.strides).rev() {
                start = start.checked_add((index % size).checked_mul(*stride)?)?;
                index /= size;
            }
            data.extend_from_slice(storage.get(start.checked_mul(width)?..)?.get(..run * width)?);
        }
        Some(data)
    }
}
