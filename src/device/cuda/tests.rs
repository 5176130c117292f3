//! Checks against NVIDIA's real libraries and headers, none of which needs a GPU.
//!
//! They use the installation that the search finds. `PARTIME_REQUIRE_CUDA=1` turns "skipped"
//! into a failure.

use std::fmt::Write as _;
use std::mem::offset_of;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use super::api::{self, AlgorithmRating, Cublas, Cudnn, Driver, Nccl, NcclConfig, Nvrtc};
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
    let Some(libraries) = real_libraries() else { return };
    let nvrtc = &libraries.nvrtc.api;
    let known = architectures(nvrtc).unwrap();
    let (oldest, newest) = (*known.iter().min().unwrap(), *known.iter().max().unwrap());
    let kernels = SOURCES.iter().flat_map(|(_, text)| text.split("__global__ void ").skip(1));
    let names: Vec<&str> = kernels.map(|rest| rest.split_once('(').unwrap().0).collect();
    // The last is a GPU from the future, which gets PTX.
    for architecture in [oldest, 80, newest, newest + 10] {
        let compiled = compile(nvrtc, architecture).unwrap();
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
    assert!(compile(nvrtc, oldest - 1).is_err_and(|error| error.to_string().contains("no longer")));
}

/// Whether a C type is passed and stored as our type is. `Handle` is any pointer.
const SAME_ABI: &str = r#"
#include <cstddef>
#include <type_traits>
#include <cuda.h>
#include <nvrtc.h>
#include <cublas_v2.h>
#include <cudnn.h>
#include <nccl.h>
struct Handle; struct Address; struct AlgorithmRating;
using c_void = void; using c_char = char; using c_int = int; using c_uint = unsigned; using f32 = float;
using usize = size_t; using u64 = unsigned long long; using UniqueId = ncclUniqueId; using NcclConfig = ncclConfig_t;
template <class Theirs, class Ours> constexpr bool fits() {
    using namespace std;
    if constexpr (is_same_v<Ours, Handle>) return is_pointer_v<Theirs>;
    else if constexpr (is_same_v<Ours, Address>) return is_pointer_v<Theirs> || is_same_v<Theirs, CUdeviceptr>;
    else if constexpr (is_same_v<Ours, AlgorithmRating>) return is_class_v<Theirs>;
    else if constexpr (is_pointer_v<Ours> && is_pointer_v<Theirs>) return fits<remove_cv_t<remove_pointer_t<Theirs>>, remove_pointer_t<Ours>>();
    else if constexpr (is_enum_v<Theirs>) return is_same_v<Ours, int> && sizeof(Theirs) == 4;
    else return is_same_v<Theirs, Ours> || (is_void_v<Theirs> && is_same_v<Ours, float>);
}
template <class Result, class... Ours> struct Declared {
    template <class R, class... Theirs> static constexpr bool as(R (*)(Theirs...)) { return fits<R, Result>() && (fits<Theirs, Ours>() && ...); }
};
// We call the first version on purpose.
constexpr auto elapsed_time = cuEventElapsedTime;
#undef cuEventElapsedTime
"#;

/// For the compiler's own header, which the libraries' wheels do not bring along.
const HOST_DEFINES: &str = "
#define __host__
#define __device__
#define __device_builtin__
#define __cudart_builtin__
#define __forceinline__ inline
#define __inline_hint__ inline
#define __align__(n) __attribute__((aligned(n)))
#define __builtin_align__(n) __align__(n)
#define CUDARTAPI
#define CUDARTAPI_CDECL
";

fn assertions() -> String {
    let c_type = |rust: &str| {
        let bare = rust.replace("mut", "").replace("const", "").replace(['*', ' '], "");
        bare + &"*".repeat(rust.matches('*').count())
    };
    let mut text = SAME_ABI.to_owned();
    let tables =
        [Driver::FUNCTIONS, Nvrtc::FUNCTIONS, Cublas::FUNCTIONS, Cudnn::FUNCTIONS, Nccl::FUNCTIONS];
    for (name, result, arguments) in tables.concat() {
        let types: Vec<String> =
            [&result].into_iter().chain(arguments).map(|t| c_type(t)).collect();
        let name = if name == "cuEventElapsedTime" { "elapsed_time" } else { name };
        // A name that the header redirects is the symbol of an older version.
        writeln!(text, "#ifdef {name}\n#error {name} has a newer version\n#endif").unwrap();
        writeln!(text, "static_assert(Declared<{}>::as({name}), \"{name}\");", types.join(", "))
            .unwrap();
    }
    let mut equal =
        |theirs: &str, ours: i64| writeln!(text, "static_assert({theirs} == {ours});").unwrap();
    api::CONSTANTS.iter().for_each(|(name, value)| equal(name, *value));
    macro_rules! fields {
        ($ours:ty, $theirs:expr, $($field:ident)*) => {
            $(equal(&format!("offsetof({}, {})", $theirs, stringify!($field)), offset_of!($ours, $field) as i64);)*
        };
    }
    for pass in ["Fwd", "BwdData", "BwdFilter"] {
        let theirs = format!("cudnnConvolution{pass}AlgoPerf_t");
        fields!(AlgorithmRating, theirs, algo status time memory determinism mathType reserved);
        equal(&format!("sizeof({theirs})"), size_of::<AlgorithmRating>() as i64);
    }
    fields!(NcclConfig, "ncclConfig_t", size magic version blocking cgaClusterSize minCTAs maxCTAs netName);
    equal("ncclConfig_t(NCCL_CONFIG_INITIALIZER).magic", NcclConfig::NON_BLOCKING.magic.into());
    equal("NCCL_CONFIG_UNDEF_INT", NcclConfig::NON_BLOCKING.minCTAs.into());
    equal("NCCL_VERSION(2, 17, 0)", NcclConfig::VERSION.into());
    equal("sizeof(ncclUniqueId)", size_of::<api::UniqueId>() as i64);
    text
}

/// The `include` folders beside a library's folder, and those of the wheels beside its wheel.
fn header_folders(library: &Path) -> Vec<PathBuf> {
    let Some(root) = library.ancestors().nth(2) else { return Vec::new() };
    let wheels = root.parent().filter(|parent| parent.ends_with("nvidia"));
    let roots = wheels.map_or(vec![root.to_owned()], |wheels| children(wheels, ""));
    roots.iter().map(|root| root.join("include")).collect()
}

#[test]
fn our_declarations_match_the_real_headers() {
    let Some(libraries) = real_libraries() else { return };
    let mut folders =
        [&libraries.cudnn.path, &libraries.cublas.path].map(|path| header_folders(path)).concat();
    folders.extend(["/usr/local/cuda/include", "/usr/include"].map(PathBuf::from));
    for header in ["cuda.h", "nvrtc.h", "cublas_v2.h", "cudnn.h", "nccl.h"] {
        if !folders.iter().any(|folder| folder.join(header).is_file()) {
            return skip(&format!("{header} was not found"));
        }
    }
    let scratch = tempfile::tempdir().unwrap();
    let (source, crt) = (scratch.path().join("check.cpp"), scratch.path().join("crt"));
    std::fs::create_dir(&crt).unwrap();
    std::fs::write(crt.join("host_config.h"), "").unwrap();
    std::fs::write(crt.join("host_defines.h"), HOST_DEFINES).unwrap();
    std::fs::write(&source, assertions()).unwrap();
    folders.push(scratch.path().to_owned());
    let mut compiler = Command::new("c++");
    compiler.args(["-std=c++17", "-fsyntax-only", "-w"]).arg(source);
    for folder in folders.iter().filter(|folder| folder.is_dir()) {
        compiler.arg("-I").arg(folder);
    }
    match compiler.output() {
        Ok(result) => {
            assert!(result.status.success(), "{}", String::from_utf8_lossy(&result.stderr))
        }
        Err(_) => skip("there is no C++ compiler"),
    }
}
