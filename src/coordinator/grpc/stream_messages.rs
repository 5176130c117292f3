//! A stream's settings and results, to and from their gRPC forms.

use std::sync::Arc;
use std::time::Duration;

use crate::coordinator::{LateTargets, Outcome, StreamSettings, TargetFate};
use crate::error::{Error, Result, invalid};
use crate::forecast::ForecastLayout;
use crate::proto::v1::{self, StreamOptions, StreamResponse};

const MOST_NAME_BYTES: usize = 1 << 20;
const FATES: [(TargetFate, v1::TargetFate); 4] = [
    (TargetFate::Scored, v1::TargetFate::Scored),
    (TargetFate::Withdrawn, v1::TargetFate::Withdrawn),
    (TargetFate::Expired, v1::TargetFate::Expired),
    (TargetFate::NotWaiting, v1::TargetFate::NotWaiting),
];

impl From<StreamSettings> for StreamOptions {
    fn from(settings: StreamSettings) -> Self {
        Self {
            name: settings.name.unwrap_or_default(),
            inference_only: settings.inference_only,
            drop_oldest: settings.drop_oldest,
            late_targets: (settings.late_targets != LateTargets::Possible)
                .then_some(settings.late_targets == LateTargets::Expected),
            forecast: settings.forecast.map(|layout| v1::ForecastLayout {
                columns: layout.columns.clone(),
                columns_first: layout.columns_first,
            }),
            ..Self::default()
        }
    }
}

impl TryFrom<StreamOptions> for StreamSettings {
    type Error = Error;

    fn try_from(options: StreamOptions) -> Result<Self> {
        let names = options.forecast.iter().flat_map(|layout| &layout.columns);
        if names.map(|name| name.len() + 1).sum::<usize>() > MOST_NAME_BYTES {
            invalid!(
                "the columns' names are past the limit of {MOST_NAME_BYTES} bytes; shorten them"
            );
        }
        Ok(Self {
            name: Some(options.name).filter(|name| !name.is_empty()),
            inference_only: options.inference_only,
            drop_oldest: options.drop_oldest,
            late_targets: match options.late_targets {
                None => LateTargets::Possible,
                Some(true) => LateTargets::Expected,
                Some(false) => LateTargets::Never,
            },
            forecast: options.forecast.map(|v1::ForecastLayout { columns, columns_first }| {
                Arc::new(ForecastLayout { columns, columns_first })
            }),
        })
    }
}

impl From<Outcome> for StreamResponse {
    fn from(outcome: Outcome) -> Self {
        let fate = FATES.into_iter().find(|fate| Some(fate.0) == outcome.target);
        Self {
            sample: outcome.sample,
            dropped: outcome.outputs.is_empty() && fate.is_none(),
            target_fate: fate.map_or(v1::TargetFate::Unspecified, |fate| fate.1).into(),
            outputs: outcome.outputs.into_iter().map(Into::into).collect(),
            loss: outcome.loss,
            baseline_loss: outcome.baseline_loss,
            diverged: outcome.diverged,
            outlier: outcome.outlier,
            queue_seconds: outcome.queued.as_secs_f64(),
            compute_seconds: outcome.computed.as_secs_f64(),
            opened: None,
            awaits_gradient: outcome.gradient.is_some(),
            warning: [outcome.notice, outcome.warning]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join("; "),
        }
    }
}

impl TryFrom<StreamResponse> for Outcome {
    type Error = Error;

    fn try_from(response: StreamResponse) -> Result<Self> {
        let duration = |seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let fate = FATES.into_iter().find(|fate| fate.1 == response.target_fate());
        Ok(Self {
            sample: response.sample,
            target: fate.map(|fate| fate.0),
            outputs: response.outputs.into_iter().map(TryInto::try_into).collect::<Result<_>>()?,
            loss: response.loss,
            baseline_loss: response.baseline_loss,
            diverged: response.diverged,
            outlier: response.outlier,
            notice: None,
            warning: Some(response.warning).filter(|warning| !warning.is_empty()),
            queued: duration(response.queue_seconds),
            computed: duration(response.compute_seconds),
            gradient: None,
        })
    }
}
