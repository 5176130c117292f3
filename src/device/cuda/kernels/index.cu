// Conversions between the types, and kernels that follow indexes.

enum { BOOL, UINT8, INT64, FLOAT32 };

extern "C" __global__ void convert(unsigned count, unsigned from, unsigned to, const float* x, float* y) {
    FOR_EACH(i, count) {
        long long whole;
        if (from == FLOAT32) whole = fabsf(x[i]) < -float(LEAST_WHOLE) ? (long long)x[i] : LEAST_WHOLE;
        else if (from == INT64) whole = reinterpret_cast<const long long*>(x)[i];
        else whole = reinterpret_cast<const unsigned char*>(x)[i];
        if (to == FLOAT32) y[i] = float(whole);
        else if (to == INT64) reinterpret_cast<long long*>(y)[i] = whole;
        else reinterpret_cast<unsigned char*>(y)[i] = (unsigned char)whole;
    }
}

struct Lookup {
    const long long* indexes;
    unsigned outer, size, count, inner, width, by_value;

    // Where chosen value i lies in the table, or -1.
    __device__ long long place(unsigned i) const {
        long long index = indexes[by_value ? i : i / inner % count];
        if (index < 0) index += size;
        if (index < 0 || index >= size) return -1;
        return (i / inner / count * size + index) * inner + i % inner;
    }
};

extern "C" __global__ void gather(Lookup l, const unsigned* x, unsigned* y) {
    FOR_EACH(i, l.outer * l.count * l.inner) {
        long long place = l.place(i);
        for (unsigned word = 0; word < l.width; word++) y[i * l.width + word] = place < 0 ? 0u : x[place * l.width + word];
    }
}

enum { MERGE_ADD, MERGE_REPLACE, MERGE_LARGEST, MERGE_SMALLEST };

// A thread has one column of the table, so its sums keep their order and need no atomics.
extern "C" __global__ void scatter(unsigned merge, Lookup l, const float* x, float* y) {
    FOR_EACH(column, l.outer * l.inner) {
        for (unsigned row = 0; row < l.count; row++) {
            unsigned i = (column / l.inner * l.count + row) * l.inner + column % l.inner;
            long long place = l.place(i);
            if (place < 0) continue;
            if (merge == MERGE_ADD) {
                y[place] += x[i];
            } else if (merge == MERGE_REPLACE) {
                for (unsigned word = 0; word < l.width; word++)
                    reinterpret_cast<unsigned*>(y)[place * l.width + word] = reinterpret_cast<const unsigned*>(x)[i * l.width + word];
            } else if (x[i] != x[i] || (merge == MERGE_LARGEST ? x[i] > y[place] : x[i] < y[place])) {
                y[place] = x[i];
            }
        }
    }
}

struct Trailer {
    float loss;
    unsigned fault;
    long long index;
};

struct Earliest {
    unsigned place;
    __device__ Earliest merge(Earliest other) const { return {min(place, other.place)}; }
};

// One block.
extern "C" __global__ void check_indexes(unsigned count, const long long* indexes, long long start, long long end, unsigned fault, Trailer* trailer) {
    Earliest stray{count};
    FOR_EACH(i, count) {
        if (indexes[i] < start || indexes[i] >= end) stray = stray.merge({i});
    }
    stray = fold(stray, 1);
    if (threadIdx.x > 0 || stray.place == count || trailer->fault != 0) return;
    trailer->fault = fault;
    trailer->index = indexes[stray.place];
}
