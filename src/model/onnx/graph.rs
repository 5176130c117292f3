//! From an ONNX file and its data files to a graph of checked values.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};

use half::{bf16, f16};
use prost::Message;
use prost::bytes::Bytes;

use super::constant::Constant;
use super::proto::{self, entry, kind};
use super::state::{self, FedBack};
use super::{Read, branches, names};
use crate::model::weights::convert;
use crate::model::{Import, Input};
use crate::tensor::element_count;

/// Protocol buffers hold no more. Larger weights go in a data file.
const MAX_FILE_BYTES: u64 = 1 << 31;
const MAX_NODES: usize = 200_000;
const OLDEST_OPERATOR_SET: i64 = 7;
/// Stands in for a dynamic dimension until a stream gives it.
const EXAMPLE_SIZE: usize = 256;

pub struct Graph {
    pub path: PathBuf,
    pub operator_set: i64,
    /// Those that the outputs need.
    pub nodes: Vec<Node>,
    pub initializers: HashMap<String, Constant>,
    pub inputs: Vec<Input>,
    /// The inputs whose second dimension is dynamic too.
    pub wholly_dynamic: HashSet<String>,
    /// What it was exported for, or 1.
    pub batch: usize,
    pub outputs: Vec<String>,
    /// One for each of the last inputs, and of the outputs after the first `shown_outputs`.
    pub states: Vec<FedBack>,
    pub shown_outputs: usize,
    /// How often the values of each name are read.
    pub uses: HashMap<String, usize>,
    /// The module's state, if the exporter lists it, with whether each entry learns.
    pub state: Option<HashMap<String, bool>>,
    /// All the weights that learn, if the Python package has listed them.
    pub learned: Option<HashSet<String>>,
    /// Those that it has listed as shared by their readers.
    pub tied: HashSet<String>,
    /// Whether every weight is.
    pub ties_all: bool,
}

pub struct Node {
    pub operator: String,
    pub name: String,
    /// The PyTorch module that made it; maybe empty.
    pub module: String,
    pub inputs: Vec<String>,
    pub outputs: Vec<String>,
    pub numbers: HashMap<String, Constant>,
    /// A list is joined with commas.
    pub texts: HashMap<String, String>,
    /// The values that must be true, or false, for it to run.
    pub conditions: Vec<(String, bool)>,
}

impl Graph {
    pub fn read(path: &Path, import: &Import) -> Read<Self> {
        let length =
            File::open(path).and_then(|file| file.metadata()).map_err(|e| e.to_string())?.len();
        if length > MAX_FILE_BYTES {
            return Err("is past ONNX's limit of 2 GiB; export it with external data".into());
        }
        let mut files =
            Files { folder: path.parent().unwrap_or(path), room: crate::host::free_memory() / 4 };
        let bytes = files.bytes(path, 0, length)?;
        Self::decode(path, bytes, files, import)
    }

    fn decode(path: &Path, bytes: Bytes, mut files: Files, import: &Import) -> Read<Self> {
        let damaged =
            |cause: &str| format!("is not a whole ONNX file ({cause}); export or copy it again");
        let model = proto::Model::decode(bytes).map_err(|e| damaged(&e.to_string()))?;
        let standard = model.operator_sets.iter().find(|set| is_standard(&set.domain));
        let (Some(mut graph), Some(standard)) = (model.graph, standard) else {
            return Err(damaged("it lacks its graph or its operator set"));
        };
        if standard.version < OLDEST_OPERATOR_SET {
            return Err(format!(
                "uses operator set {}; export it with {OLDEST_OPERATOR_SET} or a later one",
                standard.version
            ));
        }
        branches::fix_inputs(&mut graph, &import.fixed)?;
        branches::flatten(&mut graph)?;
        if graph.nodes.len() > MAX_NODES {
            return Err(format!("is past the limit of {MAX_NODES} nodes"));
        }
        let (shown_outputs, mut states) = state::take(&mut graph, &import.states)?;
        let learned = names::listed(&graph.metadata, "partime.learned");
        if learned.is_none() {
            super::unbatched::add_batch(&mut graph, shown_outputs);
        }
        let outputs: Vec<String> = graph.outputs.into_iter().map(|output| output.name).collect();
        let mut needed: HashSet<String> = outputs.iter().cloned().collect();
        let mut nodes = Vec::new();
        for node in graph.nodes.into_iter().rev() {
            if node.outputs.iter().any(|name| !name.is_empty() && needed.contains(name)) {
                needed.extend(node.inputs.iter().cloned());
                nodes.push(Node::new(node, &mut files)?);
            }
        }
        nodes.reverse();
        let stored: HashSet<&String> =
            graph.initializers.iter().map(|tensor| &tensor.name).collect();
        let given = graph.inputs.iter().filter(|input| !stored.contains(&input.name));
        let (batches, mut inputs): (Vec<_>, Vec<_>) =
            given.map(input).collect::<Read<Vec<_>>>()?.into_iter().unzip();
        // The Python package gives a graph's nodes as the batch, and its edges beside them.
        for (input, &rows) in inputs.iter_mut().zip(&batches).filter(|_| learned.is_some()) {
            input.rows = rows.filter(|_| rows != batches[0]);
        }
        let is_wholly_dynamic = |info: &&proto::ValueInfo| matches!(sizes(info)[..], [_, None, ..]);
        let wholly_dynamic =
            graph.inputs.iter().filter(is_wholly_dynamic).map(|info| info.name.clone()).collect();
        if inputs.is_empty() || outputs.is_empty() {
            return Err(damaged("it lacks inputs or outputs"));
        }
        let mut initializers = HashMap::new();
        for tensor in graph.initializers.iter().filter(|tensor| needed.contains(&tensor.name)) {
            initializers.insert(tensor.name.clone(), files.constant(tensor)?.named(&tensor.name));
        }
        for state in &mut states {
            state.start = initializers.remove(&state.input).map(|c| c.reals()).unwrap_or_default();
            if !crate::tensor::all_finite(&state.start) {
                return Err(format!("its state {:?} starts from NaN or infinity", state.input));
            }
            inputs.push(state.as_input());
        }
        let mut graph = Self {
            path: path.into(),
            operator_set: standard.version,
            uses: uses(&nodes, &outputs, &initializers),
            nodes,
            initializers,
            inputs,
            wholly_dynamic,
            batch: batches.into_iter().flatten().next().unwrap_or(1),
            outputs,
            states,
            shown_outputs,
            state: names::module_state(&graph.metadata),
            learned,
            tied: names::listed(&graph.metadata, "partime.tied").unwrap_or_default(),
            ties_all: import.tie_weights,
        };
        // A mask with infinities is no weight, even if the module keeps it as a buffer.
        let is_mask = |c: &Constant| {
            !c.is_finite()
                && graph.says_learns(c) != Some(true)
                && !c.reals().iter().any(|v| v.is_nan())
        };
        let masks =
            graph.initializers.iter().filter(|(_, c)| is_mask(c)).map(|(name, _)| name.clone());
        for name in masks.collect::<Vec<_>>() {
            graph.initializers.entry(name).and_modify(|mask| mask.origin = None);
        }
        Ok(graph)
    }
}

fn is_standard(domain: &str) -> bool {
    matches!(domain, "" | "ai.onnx")
}

fn uses(
    nodes: &[Node],
    outputs: &[String],
    initializers: &HashMap<String, Constant>,
) -> HashMap<String, usize> {
    let read = nodes.iter().flat_map(|node| {
        let count = match &node.operator[..] {
            "Shape" | "Size" => 0,
            "CastLike" => 1,
            // That makes a weight of its own, which happens to start out equal.
            "Identity" if node.inputs.iter().all(|name| initializers.contains_key(name)) => 0,
            _ => usize::MAX,
        };
        node.inputs.iter().take(count)
    });
    let mut uses = HashMap::new();
    read.chain(outputs).for_each(|name| *uses.entry(name.clone()).or_default() += 1);
    uses
}

/// None for each that is dynamic.
pub fn sizes(info: &proto::ValueInfo) -> Vec<Option<usize>> {
    let shape = info.kind.as_ref().and_then(|kind| kind.tensor.as_ref()?.shape.as_ref());
    let dimensions = shape.iter().flat_map(|shape| &shape.dimensions);
    dimensions.map(|d| d.size.and_then(|n| n.try_into().ok()).filter(|&n| n > 0)).collect()
}

/// With its batch size, if that is fixed.
fn input(info: &proto::ValueInfo) -> Read<(Option<usize>, Input)> {
    let refuse = |problem: &str| Err(format!("its input {:?} {problem}", info.name));
    let Some(tensor) = info.kind.as_ref().and_then(|kind| kind.tensor.as_ref()) else {
        return refuse("is not a tensor");
    };
    let Some(dtype) = kind::dtype(tensor.kind) else {
        return refuse("has an unusual type; export it as float, int64, int32, uint8 or bool");
    };
    let sizes = sizes(info);
    let Some(&batch) = sizes.first() else {
        return refuse(&format!(
            "needs a batch dimension; export it with one, or give it a value, as in --model net.onnx:{}=1",
            info.name
        ));
    };
    // Pictures come in colour, and may have their channels last.
    let has_channels_first = sizes.len() == 4 && !matches!(sizes[3], Some(1 | 3 | 6));
    let example = |axis| if axis == 1 && has_channels_first { 3 } else { EXAMPLE_SIZE };
    let shape = (1..sizes.len()).map(|axis| sizes[axis].unwrap_or(example(axis))).collect();
    Ok((
        batch,
        Input {
            name: info.name.clone(),
            dtype,
            shape,
            resizable: sizes[1..].contains(&None),
            rows: None,
        },
    ))
}

impl Node {
    fn new(node: proto::Node, files: &mut Files) -> Read<Self> {
        let (mut numbers, mut texts) = (HashMap::new(), HashMap::new());
        let (module, conditions) = (names::module_of(&node), branches::conditions(&node));
        for attribute in node.attributes {
            let constant = match (attribute.kind, attribute.tensor) {
                (1, _) => Constant::real(Vec::new(), vec![attribute.real]),
                (2, _) => Constant::whole(Vec::new(), vec![attribute.whole]),
                (3 | 8, _) => {
                    let text = [attribute.text, attribute.texts.join(&b',')].concat();
                    texts.insert(attribute.name, String::from_utf8_lossy(&text).into());
                    continue;
                }
                (4, Some(tensor)) => files.constant(&tensor)?,
                (6, _) => Constant::real(vec![attribute.reals.len()], attribute.reals),
                (7, _) => Constant::whole(vec![attribute.wholes.len()], attribute.wholes),
                _ => continue,
            };
            numbers.insert(attribute.name, constant);
        }
        let proto::Node { inputs, outputs, name, operator, domain, .. } = node;
        let operator = if is_standard(&domain) { operator } else { format!("{domain}.{operator}") };
        let name = if name.is_empty() { outputs.concat() } else { name };
        Ok(Self { operator, name, module, inputs, outputs, numbers, texts, conditions })
    }
}

/// Reads from the model's folder, until the memory for that is used up.
struct Files<'a> {
    folder: &'a Path,
    room: u64,
}

impl Files<'_> {
    fn bytes(&mut self, path: &Path, offset: u64, length: u64) -> Read<Bytes> {
        let file = File::open(path).map_err(|e| e.to_string())?;
        if offset.saturating_add(length) > file.metadata().map_err(|e| e.to_string())?.len() {
            return Err("it ends too early".into());
        }
        self.room = self.room.checked_sub(length).ok_or("it is too large for the free memory")?;
        let mut bytes = vec![0; length as usize];
        file.read_exact_at(&mut bytes, offset).map_err(|e| e.to_string())?;
        Ok(bytes.into())
    }

    fn external(&mut self, entries: &[proto::Entry], length: usize) -> Read<Bytes> {
        let name = Path::new(entry(entries, "location").unwrap_or_default());
        if !name.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir)) {
            return Err(format!("its data file {name:?} lies outside the model's folder"));
        }
        let offset = entry(entries, "offset").map_or(Ok(0), str::parse).unwrap_or(u64::MAX);
        self.bytes(&self.folder.join(name), offset, length as u64).map_err(|problem| {
            format!(
                "its data file {name:?} cannot be read ({problem}); keep the two files together"
            )
        })
    }

    fn constant(&mut self, tensor: &proto::Tensor) -> Read<Constant> {
        let refuse = |problem: &str| format!("its tensor {:?} {problem}", tensor.name);
        let shape: Option<Vec<usize>> = tensor.sizes.iter().map(|&n| n.try_into().ok()).collect();
        let sound = |shape: &Vec<usize>| shape.len() <= 16 && shape.iter().all(|&n| n < 1 << 31);
        let shape = shape.filter(sound).ok_or_else(|| refuse("has an impossible shape"))?;
        let len = element_count(&shape).unwrap_or(usize::MAX);
        let width = match tensor.kind {
            kind::UINT8 | kind::INT8 | kind::BOOL => 1,
            kind::FLOAT16 | kind::BFLOAT16 => 2,
            kind::FLOAT | kind::INT32 => 4,
            kind::DOUBLE | kind::INT64 => 8,
            other => return Err(refuse(&format!("has the type {other}; export it as float"))),
        };
        let raw = match (tensor.location, tensor.kind) {
            (1, _) => self.external(&tensor.external, len.saturating_mul(width))?,
            _ if !tensor.raw.is_empty() => tensor.raw.clone(),
            (_, kind::FLOAT) => tensor.floats.iter().flat_map(|v| v.to_le_bytes()).collect(),
            (_, kind::DOUBLE) => tensor.doubles.iter().flat_map(|v| v.to_le_bytes()).collect(),
            (_, kind::INT64) => tensor.longs.iter().flat_map(|v| v.to_le_bytes()).collect(),
            _ => {
                tensor.small.iter().flat_map(|v| v.to_le_bytes().into_iter().take(width)).collect()
            }
        };
        if raw.len() != len.saturating_mul(width) {
            return Err(refuse("does not fill its shape; export or copy the file again"));
        }
        Ok(match tensor.kind {
            kind::FLOAT => Constant::real(shape, convert(&raw, f32::from_le_bytes)),
            kind::DOUBLE => Constant::real(shape, convert(&raw, |b| f64::from_le_bytes(b) as f32)),
            kind::FLOAT16 => {
                Constant::real(shape, convert(&raw, |b| f16::from_le_bytes(b).to_f32()))
            }
            kind::BFLOAT16 => {
                Constant::real(shape, convert(&raw, |b| bf16::from_le_bytes(b).to_f32()))
            }
            kind::INT64 => Constant::whole(shape, convert(&raw, i64::from_le_bytes)),
            kind::INT32 => Constant::whole(shape, convert(&raw, |b| i32::from_le_bytes(b).into())),
            kind::INT8 => Constant::whole(shape, convert(&raw, |b| i8::from_le_bytes(b).into())),
            _ => Constant::whole(shape, convert(&raw, |[byte]| byte.into())),
        })
    }
}
