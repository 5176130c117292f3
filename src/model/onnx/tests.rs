use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use prost::Message;

use super::proto::{self, kind};
use super::*;
use crate::model::{GradientRule, Learning, Loss, Network, Optimizer, OptimizerKind};
use crate::program::{Compiler, StageSpec};

/// `line` is the operator, its inputs, its outputs, and attributes of whole numbers.
fn node(line: &str) -> proto::Node {
    let words: Vec<&str> = line.split(' ').collect();
    let list = |text: &str| text.split(',').map(String::from).collect::<Vec<_>>();
    let attribute = |text: &&str| {
        let (name, numbers) = text.split_once('=').unwrap();
        let wholes = list(numbers).iter().map(|n| n.parse().unwrap()).collect();
        proto::Attribute { name: name.into(), wholes, kind: 7, ..Default::default() }
    };
    proto::Node {
        operator: words[0].into(),
        inputs: list(words[1]),
        outputs: list(words[2]),
        attributes: words[3..].iter().map(attribute).collect(),
        ..Default::default()
    }
}

fn example() -> proto::Model {
    let real = |name: &str, sizes: &[i64]| {
        let floats = (0..sizes.iter().product()).map(|i: i64| 1.0 + i as f32 / 8.0).collect();
        proto::Tensor {
            name: name.into(),
            sizes: sizes.into(),
            kind: kind::FLOAT,
            floats,
            ..Default::default()
        }
    };
    let whole = |name: &str, longs: &[i64]| {
        let sizes = vec![longs.len() as i64];
        proto::Tensor {
            name: name.into(),
            sizes,
            kind: kind::INT64,
            longs: longs.into(),
            ..Default::default()
        }
    };
    let dimensions =
        [1, 2, 6, 5].map(|size| proto::Dimension { size: Some(size), ..Default::default() }).into();
    let tensor =
        Some(proto::TensorType { kind: kind::FLOAT, shape: Some(proto::Shape { dimensions }) });
    let nodes = [
        "Conv x,c.weight,c.bias a pads=1,0,1,1 strides=1,1 group=2",
        "Identity c.bias n.bias",
        "BatchNormalization a,c.bias,n.bias,c.bias,c.bias b",
        "Pad b,pads c",
        "AveragePool c d kernel_shape=2,2 strides=2,2 ceil_mode=1",
        "Shape a s",
        "Resize d,,,s e",
        "ConvTranspose e,c.weight f group=2",
        "Split f g,h axis=1",
        "Mul g,h i",
        "Slice i,zero,four,two j",
        "Gather s,zero k",
        "Concat k,rest l axis=0",
        "Reshape j,l m",
        "Transpose l.weight w perm=1,0",
        "MatMul m,w n",
        "Unsqueeze n,two o",
        "Expand o,two p",
        "LayerNormalization p,l.bias q",
        "ReduceMean q,two r keepdims=0",
        "Softmax r y",
    ];
    let graph = proto::Graph {
        nodes: nodes.map(node).into(),
        initializers: vec![
            real("c.weight", &[2, 1, 2, 2]),
            real("c.bias", &[2]),
            real("l.weight", &[3, 24]),
            real("l.bias", &[2]),
            whole("pads", &[0, 0, 1, 0, 0, 0, 0, 2]),
            whole("zero", &[0]),
            whole("two", &[2]),
            whole("four", &[4]),
            whole("rest", &[-1]),
        ],
        inputs: vec![proto::ValueInfo { name: "x".into(), kind: Some(proto::Type { tensor }) }],
        outputs: vec![proto::ValueInfo { name: "y".into(), kind: None }],
        metadata: Vec::new(),
    };
    let operator_sets = vec![proto::OperatorSet { domain: String::new(), version: 18 }];
    proto::Model { graph: Some(graph), operator_sets }
}

/// As far as a coordinator takes a file before it starts workers.
fn open(bytes: &[u8]) -> Result<Network> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("m.onnx"), bytes).unwrap();
    let model = read(&folder.path().join("m.onnx"), &Import::default())?.fitted(None)?;
    let (shapes, weights) = (model.input_shapes(1), model.stored_weights().unwrap());
    let network = Network::new(model, &shapes)?;
    weights.check(&network)?;
    let optimizer = Optimizer::new(OptimizerKind::Sgd);
    let learning = Learning { loss: Loss::Mse, optimizer, gradients: GradientRule::Matched };
    let stage = StageSpec { layers: 0..network.layer_count(), later_stages: 0 };
    Compiler::new(network.clone(), Some(learning))?.compile(&stage);
    Ok(network)
}

#[test]
fn shapes_are_computed_ahead_and_aliases_are_weights_of_their_own() {
    let network = open(&example().encode_to_vec()).unwrap();
    assert_eq!(network.output_shapes(), [[1, 3]]);
    let weights = network.model.stored_weights().unwrap().tensors;
    assert_eq!(
        (&weights["l.weight"].shape[..], weights["l.weight"].data[1]),
        (&[3, 24][..], 1.125)
    );
    assert_eq!(weights["n.bias"].data, [1.0, 1.125]);
}

#[test]
fn a_data_file_outside_the_folder_is_not_read() {
    let mut model = example();
    let tensor = &mut model.graph.as_mut().unwrap().initializers[0];
    tensor.external = vec![proto::Entry { key: "location".into(), value: "../m.data".into() }];
    tensor.location = 1;
    let message = open(&model.encode_to_vec()).unwrap_err().to_string();
    assert!(message.contains("outside the model's folder"), "{message}");
}

/// Every whole number of the graph.
fn numbers(graph: &mut proto::Graph) -> Vec<&mut i64> {
    let attributes = graph.nodes.iter_mut().flat_map(|node| &mut node.attributes);
    let stored = graph.initializers.iter_mut().flat_map(|t| t.sizes.iter_mut().chain(&mut t.longs));
    let shapes =
        graph.inputs.iter_mut().filter_map(|i| i.kind.as_mut()?.tensor.as_mut()?.shape.as_mut());
    let sizes = shapes.flat_map(|shape| &mut shape.dimensions).filter_map(|d| d.size.as_mut());
    attributes.flat_map(|attribute| &mut attribute.wholes).chain(stored).chain(sizes).collect()
}

fn assert_network_or_message(bytes: &[u8]) {
    match open(bytes) {
        Ok(network) => assert!(network.output_types()[0].len() > 0),
        Err(error) => assert!(error.to_string().len() > 20, "{error}"),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn damaged_bytes_give_a_network_or_a_message(changes in prop::collection::vec(any::<(Index, u8)>(), 1..4), end in any::<Option<Index>>()) {
        let mut bytes = example().encode_to_vec();
        changes.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
        bytes.truncate(end.filter(|_| changes.len() == 1).map_or(bytes.len(), |end| end.index(bytes.len())));
        assert_network_or_message(&bytes);
    }

    #[test]
    fn odd_numbers_give_a_network_or_a_message(changes in prop::collection::vec(any::<(Index, Index)>(), 1..3)) {
        const ODD: [i64; 14] = [i64::MIN, -(1 << 31), -7, -2, -1, 0, 1, 2, 3, 9, 4096, (1 << 31) - 1, 1 << 40, i64::MAX];
        let mut model = example();
        for (at, number) in changes {
            **at.get_mut(&mut numbers(model.graph.as_mut().unwrap())) = *number.get(&ODD);
        }
        assert_network_or_message(&model.encode_to_vec());
    }

    #[test]
    fn miswired_nodes_give_a_network_or_a_message(at: Index, slot: Index, other: Index, name: Index, change in 0..3) {
        const OPERATORS: &str = "Add Clip Concat ConstantOfShape Conv ConvTranspose Dropout Expand Flatten Gather Gemm \
            GlobalMaxPool GroupNormalization InstanceNormalization MatMul MaxPool Pad Pow PRelu Range ReduceMax \
            Reshape Resize SequenceAt Slice Split SplitToSequence Squeeze Transpose Unsqueeze Where \
            AffineGrid ArgMax Attention Bernoulli Col2Im CumSum DepthToSpace Einsum EyeLike GatherElements GatherND GlobalLpPool \
            GridSample Hardmax LpNormalization LpPool LRN Max Mean MeanVarianceNormalization Mod NegativeLogLikelihoodLoss \
            NonZero OneHot RandomNormalLike ReduceLogSumExp ReduceProd RMSNormalization RotaryEmbedding ScatterElements \
            ScatterND SoftmaxCrossEntropyLoss SpaceToDepth Tile TopK Trilu";
        let mut model = example();
        let nodes = &mut model.graph.as_mut().unwrap().nodes;
        let input = name.get(&other.get(nodes).inputs).clone();
        let node = at.get_mut(nodes);
        match change {
            0 => *slot.get_mut(&mut node.inputs) = input,
            1 => drop(node.inputs.remove(slot.index(node.inputs.len()))),
            _ => node.operator = (*other.get(&OPERATORS.split(' ').collect::<Vec<_>>())).into(),
        }
        assert_network_or_message(&model.encode_to_vec());
    }
}
