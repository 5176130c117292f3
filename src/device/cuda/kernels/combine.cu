// The general kernels for broadcasts and reductions, and for the products that cuBLAS cannot address.

enum { FIRST, ADD, SUBTRACT, MULTIPLY, DIVIDE, LARGEST, EQUAL, NOT_EQUAL, LESS, LESS_OR_EQUAL, KEEP_IF, KEEP_UNLESS };

struct Offsets {
    unsigned a, b;
};

// The innermost first.
struct Axes {
    unsigned count;
    struct {
        unsigned size, a, b;
    } axes[7];

    __device__ Offsets at(unsigned index, Offsets start) const {
        for (unsigned k = 0; k < count; k++) {
            unsigned place = index % axes[k].size;
            index /= axes[k].size;
            start = {start.a + place * axes[k].a, start.b + place * axes[k].b};
        }
        return start;
    }
};

__device__ inline float quotient(float x, float y) { return x / y; }

__device__ inline long long quotient(long long x, long long y) {
    return y == 0 ? 0 : y == -1 ? (long long)(0ull - (unsigned long long)x) : x / y;
}

struct Terms {
    const float *a, *b;
    Axes kept, summed;
    unsigned kind;
    float scale;

    // Whole numbers wrap round, so their arithmetic is done in the unsigned type U.
    template <class T, class U> __device__ T of(Offsets o) const {
        T x = reinterpret_cast<const T*>(a)[o.a], y = b ? reinterpret_cast<const T*>(b)[o.b] : T(0);
        switch (kind) {
            case ADD: return T(U(x) + U(y));
            case SUBTRACT: return T(U(x) - U(y));
            case MULTIPLY: return T(U(x) * U(y));
            case DIVIDE: return quotient(x, y);
            case EQUAL: return T(x == y);
            case NOT_EQUAL: return T(x != y);
            case LESS: return T(x < y);
            case LESS_OR_EQUAL: return T(x <= y);
            case KEEP_IF: return y != T(0) ? x : T(0);
            case KEEP_UNLESS: return y == T(0) ? x : T(0);
            default: return x;
        }
    }

    __device__ float at(Offsets output, unsigned term) const { return of<float, float>(summed.at(term, output)); }
};

extern "C" __global__ void combine_wholes(unsigned outputs, Terms t, long long* y) {
    FOR_EACH(i, outputs) y[i] = t.of<long long, unsigned long long>(t.kept.at(i, {0, 0}));
}

extern "C" __global__ void combine(unsigned outputs, unsigned count, Terms t, float* y) {
    FOR_EACH(i, outputs) {
        Offsets output = t.kept.at(i, {0, 0});
        float total = t.at(output, 0);
        for (unsigned term = 1; term < count; term++)
            total = t.kind == LARGEST ? fmaxf(total, t.at(output, term)) : total + t.at(output, term);
        y[i] = total * t.scale;
    }
}

template <class T> __device__ void reduce_rows(unsigned outputs, unsigned count, unsigned width, const Terms& t, float* y) {
    unsigned rows = THREADS / width, row = threadIdx.x / width, place = threadIdx.x % width;
    for (unsigned first = blockIdx.x * rows; first < outputs; first += gridDim.x * rows) {
        T total = T::none();
        if (first + row < outputs) {
            Offsets output = t.kept.at(first + row, {0, 0});
            for (unsigned term = place; term < count; term += width) total = total.merge({t.at(output, term)});
        }
        total = fold_runs(total, width);
        if (first + row < outputs && place == 0) y[first + row] = total.value * t.scale;
    }
}

// `width` neighbouring threads, a power of two, share each output and read neighbouring terms.
extern "C" __global__ void combine_rows(unsigned outputs, unsigned count, unsigned width, Terms t, float* y) {
    if (t.kind == LARGEST) reduce_rows<Largest>(outputs, count, width, t, y);
    else reduce_rows<Sum>(outputs, count, width, t, y);
}

template <class T> __device__ void reduce_terms(Matrices table, T* parts, const Terms& t) {
    reduce_to_parts(table, parts, [&](unsigned, unsigned term, unsigned i) { return T{t.at(t.kept.at(i, {0, 0}), term)}; });
}

// For few outputs with long sums. A row of the table is a term, and a channel an output.
extern "C" __global__ void combine_parts(Matrices table, float* parts, Terms t) {
    if (t.kind == LARGEST) reduce_terms(table, reinterpret_cast<Largest*>(parts), t);
    else reduce_terms(table, reinterpret_cast<Sum*>(parts), t);
}

template <class T> __device__ void scale_totals(Matrices table, const T* parts, float scale, float* y) {
    reduce_parts(table, parts, [&](unsigned i, unsigned, T total) { y[i] = total.value * scale; });
}

extern "C" __global__ void combine_total(Matrices table, const float* parts, Terms t, float* y) {
    if (t.kind == LARGEST) scale_totals(table, reinterpret_cast<const Largest*>(parts), t.scale, y);
    else scale_totals(table, reinterpret_cast<const Sum*>(parts), t.scale, y);
}
