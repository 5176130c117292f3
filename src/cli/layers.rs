//! `partime layers`.

use serde_json::json;

use super::flags::{NetworkFlags, ShapeFlags};
use super::print::{self, table};
use crate::console::to_stdout;
use crate::error::Result;
use crate::model::{Network, Parameter, Role};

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
    let network = Network::new(model, &shapes)?;
    let layers = network.model.layers.iter().enumerate().map(|(index, layer)| {
        let mut parameters = network.parameters(index);
        parameters.retain(|parameter| parameter.role != Role::RandomState);
        (index, layer, network.shape(network.model.output_of(index)), parameters)
    });
    if args.json {
        let layers = layers.map(|(_, layer, output, parameters)| {
            let parameters: Vec<_> = parameters.iter().map(|p| json!({ "name": p.name, "shape": p.shape })).collect();
            json!({ "name": layer.name, "type": layer.op.kind(), "node": layer.node, "output": output, "frozen": layer.frozen, "parameters": parameters })
        });
        let layers: Vec<_> = layers.collect();
        print::json(
            &json!({ "inputs": shapes, "outputs": network.output_shapes(), "layers": layers }),
        );
        return Ok(());
    }
    let rows = layers.map(|(index, layer, output, parameters)| {
        let weights = match parameters.iter().map(Parameter::len).sum::<usize>() {
            0 => String::new(),
            count if layer.frozen => format!("{count} frozen"),
            count => count.to_string(),
        };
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
