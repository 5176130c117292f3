// The general kernel for broadcasts, reductions and matrix products of activations.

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
            case DIVIDE: return x / y;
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

// For few outputs with long sums. A row of the table is a term, and a channel an output.
extern "C" __global__ void combine_parts(Matrices table, Sum* parts, Terms t) {
    reduce_to_parts(table, parts, [&](unsigned, unsigned term, unsigned i) { return Sum{t.at(t.kept.at(i, {0, 0}), term)}; });
}

extern "C" __global__ void combine_total(Matrices table, const Sum* parts, float scale, float* y) {
    reduce_parts(table, parts, [&](unsigned i, unsigned, Sum total) { y[i] = total.value * scale; });
}
