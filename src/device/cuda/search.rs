//! The places where people keep NVIDIA's libraries.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

/// Folders that, if it is set, are the only ones searched. The driver may also be the system's.
pub const PATH_VARIABLE: &str = "PARTIME_CUDA_PATH";

/// Folders whose libraries were installed together. An empty path stands for the system's loader,
/// which knows `LD_LIBRARY_PATH` and `ldconfig`.
#[derive(Debug, Clone, PartialEq)]
pub struct Installation(pub Vec<PathBuf>);

impl Installation {
    pub fn system() -> Self {
        Self(vec![PathBuf::new()])
    }

    /// A folder of libraries, a toolkit or environment, or a folder that holds pip's wheels.
    fn at(root: &Path) -> Self {
        let mut folders = vec![root.to_owned(), root.join("lib64"), root.join("lib")];
        let pythons = ["lib", "lib64"].iter().flat_map(|lib| children(&root.join(lib), "python3"));
        let sites = pythons.flat_map(|lib| [lib.join("site-packages"), lib.join("dist-packages")]);
        for site in [root.to_owned()].into_iter().chain(sites) {
            folders
                .extend(children(&site.join("nvidia"), "").iter().map(|wheel| wheel.join("lib")));
        }
        folders.retain(|folder| folder.is_dir());
        Self(folders)
    }

    /// What to hand to the loader for the library `name`.
    pub fn candidates(&self, name: &str) -> Vec<PathBuf> {
        let paths = self.0.iter().map(|folder| folder.join(name));
        paths.filter(|path| path == Path::new(name) || path.is_file()).collect()
    }
}

/// Those whose names start with `prefix`, the highest version first.
pub fn children(folder: &Path, prefix: &str) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let mut names: Vec<String> = entries.filter_map(|e| e.file_name().into_string().ok()).collect();
    names.retain(|name| name.starts_with(prefix));
    names.sort_by(|a, b| natord::compare(b, a));
    names.iter().map(|name| folder.join(name)).collect()
}

/// In the order in which they are tried. `variable` reads the environment.
pub fn installations(variable: impl Fn(&str) -> Option<OsString>) -> Vec<Installation> {
    let paths = |name: &str| -> Vec<PathBuf> {
        let list = variable(name).unwrap_or_default();
        std::env::split_paths(&list).filter(|path| !path.as_os_str().is_empty()).collect()
    };
    let chosen = paths(PATH_VARIABLE);
    if !chosen.is_empty() {
        return chosen.iter().map(|root| Installation::at(root)).collect();
    }
    let active = ["VIRTUAL_ENV", "CONDA_PREFIX"].into_iter().flat_map(paths);
    let mut others: Vec<PathBuf> =
        ["CUDA_HOME", "CUDA_PATH", "PYTHONPATH"].into_iter().flat_map(paths).collect();
    let pythons =
        paths("PATH").into_iter().filter(|bin| bin.is_absolute() && bin.join("python3").exists());
    others.extend(pythons.filter_map(|bin| bin.parent().map(Path::to_owned)));
    others.extend(paths("HOME").iter().map(|home| home.join(".local")));
    others.extend(["/usr/local", "/usr/local/cuda", "/opt/cuda"].map(PathBuf::from));
    others.extend(children(Path::new("/usr/local"), "cuda-"));
    let at = |root: PathBuf| Installation::at(&root);
    active.map(at).chain([Installation::system()]).chain(others.into_iter().map(at)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first(name: &str, variables: &[(&str, &Path)]) -> Option<PathBuf> {
        let variable = |wanted: &str| {
            variables.iter().find(|(name, _)| *name == wanted).map(|(_, path)| path.into())
        };
        let found = installations(variable).into_iter().flat_map(|i| i.candidates(name));
        found.into_iter().find(|path| path.is_absolute())
    }

    fn touch(path: PathBuf) -> PathBuf {
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, "").unwrap();
        path
    }

    #[test]
    fn wheels_and_toolkits_are_found() {
        let root = tempfile::tempdir().unwrap();
        let (env, toolkit) = (root.path().join("env"), root.path().join("toolkit"));
        let site = env.join("lib/python3.12/site-packages");
        let wheel = touch(site.join("nvidia/nccl/lib/libnccl.so.2"));
        let plain = touch(toolkit.join("lib64/libnccl.so.2"));
        touch(env.join("bin/python3"));
        let bin = env.join("bin");
        for way in
            [("VIRTUAL_ENV", &*env), ("PYTHONPATH", &site), ("PATH", &bin), (PATH_VARIABLE, &env)]
        {
            assert_eq!(first("libnccl.so.2", &[way]).as_ref(), Some(&wheel), "{way:?}");
        }
        assert_eq!(first("libnccl.so.2", &[("CUDA_HOME", &toolkit)]), Some(plain));
        let both = [("CUDA_HOME", &*toolkit), ("VIRTUAL_ENV", &env)];
        assert_eq!(first("libnccl.so.2", &both), Some(wheel));
        assert_eq!(first("libnccl.so.2", &[both[0], (PATH_VARIABLE, &bin)]), None);
    }
}
