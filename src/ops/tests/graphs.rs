//! Messages along edges.

use super::*;

const GRAPH: &str = "inputs = [{ name = 'x', shape = [5, 3] }, { name = 'edges', shape = [2, 12], dtype = 'int64' }]";

#[test]
fn messages_pass_their_gradients() {
    for reduce in ["sum", "mean", "max"] {
        assert_gradients(&format!(
            "{GRAPH}\nloss = 'mse'
             layers = [{{ type = 'linear', name = 'h', from = 'x', features = 2 }},
               {{ type = 'edge_source', name = 'from', from = 'edges' }}, {{ type = 'edge_target', from = ['h', 'edges'] }},
               {{ type = 'mul', from = 'from' }}, {{ type = 'edge_softmax', from = 'edges', nodes = 5 }},
               {{ type = 'mul', from = 'from' }}, {{ type = 'aggregate', from = 'edges', nodes = 5, reduce = '{reduce}' }}]"
        ));
    }
}

#[test]
fn random_graphs_with_padding_match_plain_loops() {
    let text = format!(
        "{GRAPH}\noutputs = ['sum', 'mean', 'max', 'shares']
         layers = [{{ type = 'edge_source', name = 'm', from = ['x', 'edges'] }},
           {{ type = 'aggregate', name = 'sum', from = ['m', 'edges'], nodes = 5 }},
           {{ type = 'aggregate', name = 'mean', from = ['m', 'edges'], nodes = 5, reduce = 'mean' }},
           {{ type = 'aggregate', name = 'max', from = ['m', 'edges'], nodes = 5, reduce = 'max' }},
           {{ type = 'edge_softmax', name = 'shares', from = ['m', 'edges'], nodes = 5 }}]"
    );
    for seed in 0..30 {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let x: Vec<f32> = (0..BATCH * 15).map(|_| random.random_range(-200.0..200.0)).collect();
        let edges: Vec<i64> = (0..BATCH * 24).map(|_| random.random_range(-1..5)).collect();
        let mut expected = [15, 15, 15, 36].map(|len| vec![0.0; BATCH * len]);
        for place in 0..BATCH * 15 {
            let (row, node, feature) = (place / 15, place / 3 % 5, place % 3);
            let (sources, targets) = edges[row * 24..][..24].split_at(12);
            let own = (0..12).filter(|&edge| targets[edge] == node as i64 && sources[edge] >= 0);
            let message = |edge: usize| x[row * 15 + sources[edge] as usize * 3 + feature];
            let Some(max) = own.clone().map(message).reduce(f32::max) else { continue };
            let sum: f32 = own.clone().map(message).sum();
            let total: f32 = own.clone().map(|edge| (message(edge) - max).exp()).sum();
            for (found, value) in
                expected.iter_mut().zip([sum, sum / own.clone().count() as f32, max])
            {
                found[place] = value;
            }
            for edge in own {
                expected[3][(row * 12 + edge) * 3 + feature] = (message(edge) - max).exp() / total;
            }
        }
        let outputs = Stage::new(&text, &[Data::F32(x), Data::I64(edges)]).outputs();
        for (found, expected) in outputs.iter().zip(&expected) {
            let close = found.reals().iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-4);
            assert!(close, "{found:?}, not {expected:?}");
        }
    }
}
