// NVRTC, after nvrtc.h. It builds the source with the host's compiler, once for each text.
#include <sys/file.h>
#include <sys/wait.h>
#include <spawn.h>

#include "gpu.h"

struct Program {
    std::string source, log = {}, target = {}, library = {};
    // A virtual target has no machine code.
    std::string image(bool ptx) const { return ptx ? "compute" + target.substr(target.find('_')) + " " + library : target[0] == 's' ? target + " " + library : ""; }
};

static std::vector<int> architectures() {
    if (setting("STAND_IN_CUDNN_CUDA", setting("STAND_IN_CUDA", 13)) == 12) return {50, 60, 70, 75, 80, 86, 89, 90};
    return {75, 80, 86, 89, 90, 100, 120};
}

static bool is_known(const std::string& target) {
    auto known = architectures();
    return std::count(known.begin(), known.end(), atoi(target.c_str() + target.find('_') + 1));
}

static std::string own_folder() {
    Dl_info info;
    dladdr((void*)own_folder, &info);
    char* path = realpath(info.dli_fname, nullptr);
    return std::string(path, strrchr(path, '/'));
}

static bool succeeds(std::vector<std::string> words) {
    std::vector<char*> argv;
    for (auto& word : words) argv.push_back(word.data());
    argv.push_back(nullptr);
    pid_t child;
    int status = 1;
    if (posix_spawnp(&child, argv[0], nullptr, nullptr, argv.data(), environ) == 0) waitpid(child, &status, 0);
    return status == 0;
}

static bool build(Program* program, std::vector<std::string> command) {
    std::string text = program->source, key, mark = "__global__ void ", folder = own_folder();
    for (size_t at = 0; (at = program->source.find(mark, at)) != std::string::npos;) {
        at += mark.size();
        text += "\nEXPORT_KERNEL(" + program->source.substr(at, program->source.find('(', at) - at) + ")";
    }
    for (auto& word : command) key += word;
    std::string stem = folder + "/kernels-" + std::to_string(std::hash<std::string>()(key + text));
    program->library = stem + ".so";
    int file = open((stem + ".cpp").c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644);
    flock(file, LOCK_EX);
    command.insert(command.end(), {"-include", folder + "/kernel_prelude.h", stem + ".cpp", "-o", stem + ".new"});
    bool built = access(program->library.c_str(), F_OK) == 0 ||
                 (write(file, text.data(), text.size()) > 0 && succeeds(command) && rename((stem + ".new").c_str(), program->library.c_str()) == 0);
    close(file);
    return built;
}

API int nvrtcCompileProgram(Program* program, int count, const char* const* options) {
    std::vector<std::string> command{HOST_COMPILER, "-O2", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-strict-aliasing",
                                     "-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"};
    for (std::string option : std::vector<std::string>(options, options + count)) {
        if (option.rfind("-D", 0) == 0) command.push_back(option);
        else if (option.rfind("--std=", 0) == 0) command.push_back(option.substr(1));
        else if (option == "--fmad=false") command.push_back("-ffp-contract=off");
        else if (option.rfind("--gpu-architecture=", 0) == 0 && is_known(option)) program->target = option.substr(19);
        else return program->log = "stand-in: unknown option " + option, 5;
    }
    return build(program, command) ? 0 : 6;
}

API const char* nvrtcGetErrorString(int status) { return status == 5 ? "NVRTC_ERROR_INVALID_OPTION" : "NVRTC_ERROR_COMPILATION"; }
API int nvrtcVersion(int* major, int* minor) { return *major = setting("STAND_IN_CUDA", 13), *minor = 0; }
API int nvrtcGetNumSupportedArchs(int* count) { return *count = architectures().size(), 0; }
API int nvrtcGetSupportedArchs(int* list) { return memcpy(list, architectures().data(), sizeof(int) * architectures().size()), 0; }
API int nvrtcCreateProgram(Program** program, const char* source, const char*, int, const char* const*, const char* const*) { return *program = new Program{source}, 0; }
API int nvrtcDestroyProgram(Program** program) { return delete *program, *program = nullptr, 0; }
API int nvrtcGetProgramLogSize(Program* program, size_t* size) { return *size = program->log.size() + 1, 0; }
API int nvrtcGetProgramLog(Program* program, char* log) { return strcpy(log, program->log.c_str()), 0; }
API int nvrtcGetCUBINSize(Program* program, size_t* size) { return *size = program->image(false).size() + 1, 0; }
API int nvrtcGetCUBIN(Program* program, char* image) { return strcpy(image, program->image(false).c_str()), 0; }
API int nvrtcGetPTXSize(Program* program, size_t* size) { return *size = program->image(true).size() + 1, 0; }
API int nvrtcGetPTX(Program* program, char* image) { return strcpy(image, program->image(true).c_str()), 0; }
