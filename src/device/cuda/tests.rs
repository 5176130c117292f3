//! Checks against NVIDIA's real libraries and headers, none of which needs a GPU.
//!
//! They use the installation that the search finds. `PARTIME_REQUIRE_CUDA=1` turns "skipped"
//! into a failure.

use std::sync::OnceLock;

use super::api;
use super::kernels::{SOURCES, architectures, compile};
use super::libraries::Libraries;
use super::search::{children, installations};

fn skip(reason: &str) {
    assert!(std::env::var_os("PARTIME_REQUIRE_CUDA").is_none(), "{reason}");
    // Past the harness's capture, so that it shows.
    crate::testing::skip(reason);
}

/// Loading looks up every function that we call.
fn real_libraries() -> Option<&'static Libraries> {
    static LOADED: OnceLock<crate::error::Result<Libraries>> = OnceLock::new();
    match LOADED.get_or_init(|| Libraries::load(installations(|name| std::env::var_os(name)), 13)) {
        Ok(libraries) => return Some(libraries),
        Err(error) if error.to_string().contains("was not found") => skip(&error.to_string()),
        Err(error) => panic!("{error}"),
    }
    None
}

#[test]
fn the_real_libraries_have_every_function() {
    let Some(libraries) = real_libraries() else { return };
    assert!(libraries.cudnn.version.starts_with("9."), "{}", libraries.cudnn.version);
    assert_eq!(libraries.cublas.version[..3], libraries.nvrtc.version[..3]);
    match libraries.load_nccl() {
        Ok(nccl) => assert!(nccl.version.starts_with("2."), "{}", nccl.version),
        Err(error) if error.to_string().contains("was not found") => skip(&error.to_string()),
        Err(error) => panic!("{error}"),
    }
}

#[test]
fn the_real_nvrtc_compiles_every_kernel() {
    let Some(_) = real_libraries() else { return };
    let known = architectures().unwrap();
    let (oldest, newest) = (*known.iter().min().unwrap(), *known.iter().max().unwrap());
    let kernels = SOURCES.iter().flat_map(|(_, text)| text.split("__global__ void ").skip(1));
    let names: Vec<&str> = kernels.map(|rest| rest.split_once('(').unwrap().0).collect();
    // The last is a GPU from the future, which gets PTX.
    for architecture in [oldest, 80, newest, newest + 10] {
        let compiled = compile(architecture).unwrap();
        assert!(!compiled.warnings.contains(".cu"), "sm_{architecture}: {}", compiled.warnings);
        assert_eq!(compiled.image.starts_with(b"\x7fELF"), architecture <= newest);
        let image = String::from_utf8_lossy(&compiled.image);
        for name in &names {
            let entry = [format!(".text.{name}\0"), format!(".entry {name}(")];
            assert!(
                entry.iter().any(|entry| image.contains(entry)),
                "{name} for sm_{architecture}"
            );
        }
    }
    assert!(compile(oldest - 1).is_err_and(|error| error.to_string().contains("no longer")));
}

/// No wheel holds the driver, so its header has to speak for it.
#[test]
fn the_real_header_of_the_driver_has_every_function() {
    let Some(libraries) = real_libraries() else { return };
    let root = libraries.cublas.path.ancestors().nth(2).unwrap_or("/usr/local/cuda".as_ref());
    let roots = [root.to_owned()].into_iter().chain(children(&root.join(".."), ""));
    let mut headers = roots.map(|root| std::fs::read_to_string(root.join("include/cuda.h")));
    let Some(header) = headers.find_map(Result::ok) else { return skip("cuda.h was not found") };
    let words: Vec<&str> = header.split(|c: char| !c.is_alphanumeric() && c != '_').collect();
    for function in api::DRIVER.functions {
        assert!(words.contains(function), "{function}");
    }
}
