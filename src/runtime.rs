//! How each program runs its work and reports its end.

use std::process::ExitCode;

use crate::error::{Error, Result};

pub fn report(result: Result<()>) -> ExitCode {
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let stage = if let Error::Stage { stage, .. } = error { Some(stage) } else { None };
            tracing::error!(stage, "{error}");
            ExitCode::FAILURE
        }
    }
}

pub fn block_on(threads: usize, work: impl Future<Output = Result<()>>) -> Result<()> {
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(threads).enable_all().build();
    let runtime = runtime.map_err(|e| Error::system("start the runtime", e))?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}
