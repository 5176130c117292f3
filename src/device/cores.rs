//! Keeps pipelines on one machine off each other's cores, while others are free.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use super::DeviceSpec;

/// Each is a socket's abstract name, which the kernel frees however the process ends.
#[derive(Default)]
pub struct CoreClaims(Vec<UnixDatagram>);

impl CoreClaims {
    /// Moves `devices` from cores that others have claimed to free ones.
    pub fn take(devices: &mut [DeviceSpec]) -> Self {
        Self::among(devices, &crate::host::cores(), "partime-core")
    }

    fn among(devices: &mut [DeviceSpec], allowed: &[usize], prefix: &str) -> Self {
        let mut claims = Self::default();
        let mut claim = |core: &usize| {
            let name = SocketAddr::from_abstract_name(format!("{prefix}-{core}"));
            name.and_then(|name| UnixDatagram::bind_addr(&name)).map(|it| claims.0.push(it)).is_ok()
        };
        let cores = devices.iter_mut().filter_map(|device| match device {
            DeviceSpec::Cpu { cores } => Some(cores),
            _ => None,
        });
        let mut places: Vec<&mut usize> = cores.flatten().collect();
        let wanted: std::collections::BTreeSet<usize> = places.iter().map(|core| **core).collect();
        // The hardware threads of one core stand side by side, and should be taken last.
        let spread = allowed.iter().step_by(2).chain(allowed.iter().skip(1).step_by(2));
        let mut spare = spread.filter(|core| !wanted.contains(core));
        for core in &wanted {
            if !claim(core)
                && let Some(&free) = spare.find(|spare| claim(spare))
            {
                places
                    .iter_mut()
                    .filter(|place| ***place == *core)
                    .for_each(|place| **place = free);
            }
        }
        claims
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pipeline_takes_free_cores_and_shares_only_when_there_are_none() {
        let prefix = format!("test-{}", std::process::id());
        let start = |wanted: &[usize]| {
            let mut devices: Vec<_> =
                wanted.iter().map(|&c| DeviceSpec::Cpu { cores: vec![c] }).collect();
            let claims = CoreClaims::among(&mut devices, &[0, 1, 2, 3], &prefix);
            (devices.iter().map(ToString::to_string).collect::<Vec<_>>().join(" "), claims)
        };
        let (first, second, third) = (start(&[0]), start(&[0, 2]), start(&[0, 2]));
        assert_eq!([&first.0, &second.0, &third.0], ["cpu:0", "cpu:1 cpu:2", "cpu:3 cpu:2"]);
    }
}
