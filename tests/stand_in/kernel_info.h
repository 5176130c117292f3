// What a compiled kernel tells the driver about itself.
#pragma once

struct dim3 {
    unsigned x, y, z;
};

struct ParameterInfo {
    unsigned size;
    enum { NUMBER, READ, WRITTEN, STRUCTURE } kind;
};

struct KernelInfo {
    unsigned count;
    const ParameterInfo* parameters;
    // False if some threads of a block missed a barrier.
    bool (*run)(void** arguments, dim3 grid, unsigned threads, bool backwards);
};
