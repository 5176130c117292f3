//! `partime layers`.

use serde_json::json;

use super::flags::{NetworkFlags, ShapeFlags};
use super::print::{self, table};
use crate::console::to_stdout;
use crate::error::Result;
use crate::model::{Network, Role};
use crate::tensor::ValueType;

#[derive(clap::Args)]
pub struct Args {
    /// Print the layers as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    network: NetworkFlags,
    #[command(flatten)]
    shape: ShapeFlags,
}

pub fn main(args: &Args) -> Result<()> {
    let model = args.network.model()?;
    let shapes = args.shape.shapes(&model)?;
    let network = Network::new(args.network.fitted(model, Some(&shapes))?, &shapes)?;
    let layers = network.model.layers.iter().enumerate().map(|(index, layer)| {
        let parameters: Vec<_> =
            network.parameters_of(index).filter(|p| p.role != Role::RandomState).collect();
        let frozen =
            parameters.iter().any(|p| p.frozen) && !parameters.iter().any(|p| p.can_learn());
        (index, layer, network.shape(layer.first_output), parameters, frozen)
    });
    if args.json {
        let layers = layers.map(|(index, layer, output, parameters, frozen)| {
            let parameters: Vec<_> = parameters.iter().map(|p| json!({ "name": p.name, "shape": p.shape, "frozen": p.frozen })).collect();
            let indexes = network.index_rule(index).map(|rule| json!({ "input": rule.input, "start": rule.range.start, "end": rule.range.end }));
            json!({ "name": layer.name, "type": layer.op.kind(), "node": layer.node, "output": output, "frozen": frozen, "parameters": parameters, "indexes": indexes })
        });
        let dtypes = |values: &[ValueType]| {
            values.iter().map(|value| value.dtype.to_string()).collect::<Vec<_>>()
        };
        print::json(&json!({
            "inputs": shapes, "input_dtypes": dtypes(network.input_types()),
            "outputs": network.output_shapes(), "output_dtypes": dtypes(&network.output_types()),
            "layers": layers.collect::<Vec<_>>(),
        }));
        return Ok(());
    }
    let rows = layers.map(|(index, layer, output, parameters, frozen)| {
        let mut weights = match parameters.iter().map(|p| p.len()).sum::<usize>() {
            0 => String::new(),
            count if frozen => format!("{count} frozen"),
            count => count.to_string(),
        };
        if parameters.iter().any(|p| p.users.len() > 1) {
            weights += " shared";
        }
        vec![
            index.to_string(),
            layer.name.clone(),
            layer.op.kind().into(),
            format!("{output:?}"),
            weights,
        ]
    });
    to_stdout(&table(&["layer", "name", "type", "output", "weights"], rows, &[1, 2, 3]));
    Ok(())
}
