//! A pipeline as the client API tells of it.

use crate::coordinator::pipeline::Overview;
use crate::coordinator::{Pipeline, State};
use crate::model::loss::Feed;
use crate::program::StageSpec;
use crate::proto::v1::{self, get_status_response};
use crate::tensor::ValueType;
use crate::worker::Activity;
use crate::worker::protocol::VERSION;

/// Before the first sample, nobody knows how large the frames will be.
const OPEN_MESSAGE_LIMIT: usize = 512 << 20;
/// Room enough that a sample of a wrong shape is told so, rather than that it is too large.
const LEAST_MESSAGE_LIMIT: usize = 16 << 20;

fn stages(overview: &Overview) -> Vec<v1::Stage> {
    let Some(plan) = &overview.plan else { return Vec::new() };
    let stage = |(index, spec): (usize, StageSpec)| v1::Stage {
        first_layer: spec.layers.start as u32,
        layer_count: spec.layers.len() as u32,
        device: overview
            .workers
            .get(index)
            .map(|worker| worker.device.spec.to_string())
            .unwrap_or_default(),
        memory_bytes: plan.bytes[index],
    };
    StageSpec::all(&plan.balance).into_iter().enumerate().map(stage).collect()
}

impl Pipeline {
    pub(in crate::coordinator) fn max_message_bytes(&self) -> usize {
        let Overview { compiler, plan, .. } = self.overview();
        // A client may send each value as the widest type.
        let loss =
            compiler.loss.iter().flat_map(|loss| loss.feeds.iter().zip(loss.network.input_types()));
        let targets = loss
            .filter(|(feed, _)| matches!(feed, Feed::Target(_) | Feed::Probabilities))
            .map(|(_, value)| value);
        // A late target's baseline is shaped like this.
        let baseline = compiler.network.type_of(compiler.network.model.outputs[0]);
        let tensors = compiler.network.input_types().iter().chain(targets).chain([baseline]);
        let values: usize = tensors.map(ValueType::len).sum();
        let bytes =
            8 * values + 4 * compiler.target_layout().len * usize::from(compiler.loss.is_none());
        // A first sample is held several times over while it is checked.
        let open = || OPEN_MESSAGE_LIMIT.min((crate::host::free_memory() / 8) as usize);
        let limit = if plan.is_some() { bytes + (1 << 20) } else { open() };
        limit.clamp(LEAST_MESSAGE_LIMIT, i32::MAX as usize)
    }

    pub fn describe(&self) -> v1::DescribeResponse {
        let overview = self.overview();
        let (network, learning) = (&overview.compiler.network, overview.compiler.learning.as_ref());
        let layers = network.model.layers.iter().map(|layer| v1::Layer {
            name: layer.name.clone(),
            kind: layer.op.kind().into(),
            output: Some(network.type_of(layer.first_output).into()),
        });
        let targets = overview.compiler.targets().iter().map(|target| v1::Target {
            name: target.name.clone(),
            shape: Some((&target.value).into()),
        });
        let options = self.totals().optimizer.into_iter().flat_map(|optimizer| optimizer.options());
        let groups = self.totals().groups.clone().unwrap_or_default();
        v1::DescribeResponse {
            version: VERSION.into(),
            model: network.model.name.clone(),
            inputs: network.input_types().iter().map(Into::into).collect(),
            outputs: network.output_types().iter().map(Into::into).collect(),
            shapes_fixed: overview.plan.is_some() || self.settings.input_shapes.is_some(),
            loss: learning.map_or("none".into(), |learning| learning.loss.to_string()),
            optimizer: learning
                .map(|learning| learning.optimizer.kind.to_string())
                .unwrap_or_default(),
            gradients: learning.map(|learning| learning.gradients.to_string()).unwrap_or_default(),
            precision: overview.compiler.precision.to_string(),
            layers: layers.collect(),
            stages: stages(&overview),
            max_message_bytes: self.max_message_bytes() as u64,
            targets: targets.collect(),
            optimizer_options: options
                .map(|(name, value)| (name.into(), value))
                .chain(groups.options())
                .collect(),
            carries_state: !network.states.is_empty(),
            keeps_checkpoints: self.settings.checkpoint_dir.is_some(),
        }
    }

    pub async fn status(&self) -> v1::GetStatusResponse {
        let statuses = self.stage_statuses().await;
        let (overview, totals) = (self.overview(), self.totals().clone());
        let stages = stages(&overview).into_iter().zip(&overview.workers).zip(statuses).map(
            |((stage, worker), status)| v1::StageStatus {
                stage: Some(stage),
                pid: worker.device.pid,
                samples: status.samples,
                updates: status.updates,
                forward_seconds: status.seconds(Activity::Forward),
                backward_seconds: status.seconds(Activity::Backward),
                transfer_seconds: status.seconds(Activity::Transfer),
                waiting_seconds: status.seconds(Activity::Waiting),
                peak_memory_bytes: status.peak_memory,
            },
        );
        let state = match overview.state {
            State::WaitingForShapes => get_status_response::State::WaitingForShapes,
            State::Starting => get_status_response::State::Starting,
            State::Running => get_status_response::State::Running,
            State::Recovering => get_status_response::State::Recovering,
            State::Stopped(_) => get_status_response::State::Stopped,
        };
        v1::GetStatusResponse {
            state: state.into(),
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            samples_in: totals.samples_in,
            samples_out: totals.samples_out,
            recent_loss: totals.recent_loss.value,
            recent_baseline_loss: totals.recent_baseline_loss.value,
            recent_accuracy: totals.recent_accuracy.value,
            samples_waiting: totals.samples_waiting,
            samples_expired: totals.samples_expired,
            targets_missed: totals.targets_missed,
            diverged: totals.diverged,
            stages: stages.collect(),
            samples_dropped: totals.samples_dropped,
            restarts: totals.restarts,
            outliers: totals.outliers,
            rollbacks: totals.rollbacks,
            samples_learned: totals.samples_learned,
            learning_rate: totals.optimizer.map(|optimizer| optimizer.learning_rate),
            paused: totals.paused,
            checkpoint_age_seconds: totals.last_checkpoint.map(|time| time.elapsed().as_secs_f64()),
            checkpoint_error: totals.checkpoint_error.unwrap_or_default(),
        }
    }
}
