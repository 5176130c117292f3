//! Compiles the `.proto` files with protox, so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files = ["partime/v1/pipeline.proto", "partime/internal/worker.proto"];
    tonic_prost_build::configure().bytes(".").compile_fds(protox::compile(files, ["proto"])?)?;
    Ok(())
}
