// The gates of one step of a recurrent layer. A thread has one unit of one row of the batch.

enum { TANH_CELL, RELU_CELL, LSTM_CELL, GRU_CELL };

struct Cells {
    unsigned kind, batch, units, gates, kept;

    // Where the first of `rows` values of unit i lies. The others follow `units` apart.
    __device__ unsigned at(unsigned i, unsigned rows) const { return i / units * rows * units + i % units; }
};

extern "C" __global__ void recur(Cells cells, const float* x, const float* sums, const float* bias, float* h, float* c, float* earlier, float* kept, float* y) {
    FOR_EACH(i, cells.batch * cells.units) {
        unsigned units = cells.units, first = cells.at(i, cells.gates);
        auto given = [&](unsigned gate) { return x[first + gate * units]; };
        auto s = [&](unsigned gate) { return sums[first + gate * units] + (bias ? bias[gate * units + i % units] : 0.0f); };
        auto keep = [&](unsigned row, float value) { return kept[cells.at(i, cells.kept) + row * units] = value; };
        auto gate = [&](unsigned row) { return keep(row, Function::sigmoid(given(row) + s(row))); };
        float state = earlier[i] = h[i];
        if (cells.kind == LSTM_CELL) {
            c[i] = gate(1) * keep(4, c[i]) + gate(0) * keep(2, tanhf(given(2) + s(2)));
            state = gate(3) * keep(5, tanhf(c[i]));
        } else if (cells.kind == GRU_CELL) {
            float n = keep(2, tanhf(given(2) + gate(0) * keep(3, s(2))));
            state = n + gate(1) * (state - n);
        } else {
            float sum = given(0) + s(0);
            state = keep(0, cells.kind == TANH_CELL ? tanhf(sum) : at_least(sum, 0.0f));
        }
        y[i] = h[i] = state;
    }
}

// Moves the state's gradient back, but for what passes through the weights.
extern "C" __global__ void recur_backward(Cells cells, const float* earlier, const float* kept, const float* dy, float* dh, float* dc, float* dx, float* ds) {
    FOR_EACH(i, cells.batch * cells.units) {
        unsigned units = cells.units, first = cells.at(i, cells.gates);
        auto was = [&](unsigned row) { return kept[cells.at(i, cells.kept) + row * units]; };
        auto slope = [&](unsigned row) { return was(row) * (1.0f - was(row)); };
        auto tanh_slope = [&](unsigned row) { return 1.0f - was(row) * was(row); };
        float d = dh[i] + dy[i];
        dh[i] = cells.kind == GRU_CELL ? d * was(1) : 0.0f;
        if (cells.kind == LSTM_CELL) {
            float inner = dc[i] + d * was(3) * tanh_slope(5);
            dx[first] = inner * was(2) * slope(0);
            dx[first + units] = inner * was(4) * slope(1);
            dx[first + 2 * units] = inner * was(0) * tanh_slope(2);
            dx[first + 3 * units] = d * was(5) * slope(3);
            dc[i] = inner * was(1);
        } else if (cells.kind == GRU_CELL) {
            float dn = d * (1.0f - was(1)) * tanh_slope(2);
            ds[first] = dx[first] = dn * was(3) * slope(0);
            ds[first + units] = dx[first + units] = d * (earlier[i] - was(2)) * slope(1);
            dx[first + 2 * units] = dn;
            ds[first + 2 * units] = dn * was(0);
        } else {
            dx[first] = cells.kind == TANH_CELL ? d * tanh_slope(0) : was(0) > 0.0f ? d : 0.0f;
        }
    }
}
