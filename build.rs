//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

use std::path::PathBuf;

use prost::Message;

const API: &str = "partime/v1/pipeline.proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let all = protox::compile([API, "partime/internal/worker.proto"], ["proto"])?;
    tonic_prost_build::configure().bytes(".").compile_fds(all)?;
    let for_reflection = PathBuf::from(std::env::var("OUT_DIR")?).join("api.bin");
    std::fs::write(for_reflection, protox::compile([API], ["proto"])?.encode_to_vec())?;
    Ok(())
}
