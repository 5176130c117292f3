//! Chooses which device runs which stage.

/// A device takes an end from another only if its host copies are this much faster. Less is noise.
const CLEARLY_FASTER: f64 = 1.25;

/// Given each device's host and its speed of host copies, the devices in the order of the stages.
///
/// Each host's devices stay together, so that few links cross the network. The ends, which copy
/// every sample and result, go to the fastest of the first and of the last host.
pub fn device_order(devices: &[(&str, f64)]) -> Vec<usize> {
    let mut order: Vec<usize> = (0..devices.len()).collect();
    order.sort_by_key(|&device| devices.iter().position(|other| other.0 == devices[device].0));
    for end in [0, devices.len() - 1] {
        let (host, speed) = devices[order[end]];
        let rivals = (1..order.len()).filter(|&place| devices[order[place]].0 == host);
        let fastest = rivals.max_by(|&a, &b| devices[order[a]].1.total_cmp(&devices[order[b]].1));
        if let Some(place) =
            fastest.filter(|&place| devices[order[place]].1 > CLEARLY_FASTER * speed)
        {
            order.swap(end, place);
        }
    }
    order
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fastest_copies_take_the_ends() {
        assert_eq!(device_order(&[("a", 6.0), ("a", 12.0), ("a", 24.0), ("a", 6.0)]), [2, 3, 0, 1]);
        assert_eq!(device_order(&[("a", 10.0), ("a", 11.0), ("a", 10.5)]), [0, 1, 2]);
        assert_eq!(device_order(&[("a", 1.0)]), [0]);
    }

    #[test]
    fn hosts_stay_together() {
        assert_eq!(device_order(&[("a", 1.0), ("b", 9.0), ("a", 1.0), ("b", 1.0)]), [0, 2, 3, 1]);
    }
}
