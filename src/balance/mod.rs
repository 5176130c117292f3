//! From measured costs to the cuts and the order of the devices.

mod costs;
mod cuts;
mod order;
mod saved;

pub use costs::{Costs, DeviceCosts, Prediction};
pub use cuts::{even_balance, parse_balance};
pub use order::device_order;
pub use saved::SavedPlan;
