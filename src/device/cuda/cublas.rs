//! Linear layers and matrix products through cuBLAS.

use std::ffi::c_int;
use std::rc::Rc;

use cudarc::cublas::sys::{
    cublasComputeType_t, cublasGemmAlgo_t, cublasHandle_t, cublasMath_t, cublasOperation_t,
    cudaDataType,
};

use super::api::{Address, call, output, pointer};
use super::cudnn::{Operands, Pass};
use super::driver::Stream;
use super::memory::{Memory, Span};
use crate::error::Result;
use crate::model::Precision;
use crate::ops::Window;
use crate::program::ConvShape;
use crate::program::product::{Matrix, Product};

/// What NVIDIA recommends for its largest GPUs. Without one, every graph would allocate its own.
const WORKSPACE_BYTES: usize = 32 << 20;

pub fn is_linear(shape: &ConvShape) -> bool {
    shape.window == Window::POINT && shape.groups == 1 && shape.input.pixels() == shape.input.batch
}

pub struct Products {
    handle: cublasHandle_t,
    stream: Rc<Stream>,
    workspace: Memory,
}

impl Products {
    pub fn new(stream: &Rc<Stream>, tf32: bool) -> Result<Self> {
        let workspace = Memory::new(stream, WORKSPACE_BYTES / 4)?;
        let math = match tf32 {
            true => cublasMath_t::CUBLAS_TF32_TENSOR_OP_MATH,
            false => cublasMath_t::CUBLAS_DEFAULT_MATH,
        };
        // SAFETY: `this` keeps the stream and the workspace alive for as long as the handle.
        unsafe {
            let handle = output(|handle| call!(cublasCreate_v2(handle)))?;
            let this = Self { handle, stream: stream.clone(), workspace };
            // In this order: setting the stream resets the workspace.
            call!(cublasSetStream_v2(handle, stream.handle.cast()))?;
            call!(cublasSetWorkspace_v2(
                handle,
                pointer(this.workspace.span.address),
                WORKSPACE_BYTES
            ))?;
            call!(cublasSetMathMode(handle, math))?;
            Ok(this)
        }
    }

    pub fn multiply(
        &self,
        product: &Product,
        [a, b, y]: [Span; 3],
        precision: Precision,
    ) -> Result<()> {
        let spans = if product.swapped { [b, a, y] } else { [a, b, y] };
        product.launches.iter().try_for_each(|launch| {
            let start = |i: usize| spans[i].slice(launch.starts[i]..spans[i].len).address;
            let matrices = [0, 1, 2].map(|i| (start(i), product.matrices[i]));
            let scales = [product.scale, f32::from(launch.adds)];
            self.gemm(product.sizes, product.batch, matrices, scales, precision)
        })
    }

    /// cuBLAS is column-major, so it sees x as `[inputs, batch]`, the weight as `[inputs, outputs]`
    /// and y as `[outputs, batch]`.
    pub fn run(
        &self,
        shape: &ConvShape,
        pass: Pass,
        Operands { x, weight, y }: Operands,
        precision: Precision,
    ) -> Result<()> {
        let [batch, inputs, outputs] =
            [shape.input.batch, shape.input.channels, shape.output.channels];
        let plain =
            |span: Span, leading| (span.address, Matrix { turned: false, leading, step: 0 });
        let turned = |(address, matrix)| (address, Matrix { turned: true, ..matrix });
        let (x, w, y) = (plain(x, inputs), plain(weight, inputs), plain(y, outputs));
        let (matrices, sizes) = match pass {
            Pass::Forward => ([turned(w), x, y], [outputs, batch, inputs]),
            Pass::InputGradient => ([w, y, x], [inputs, batch, outputs]),
            Pass::WeightGradient => ([x, turned(y), w], [inputs, outputs, batch]),
        };
        self.gemm(sizes, 1, matrices, [1.0, 0.0], precision)
    }

    /// `c = alpha * a * b + beta * c`, for each of a batch.
    fn gemm(
        &self,
        sizes: [usize; 3],
        batch: usize,
        matrices: [(Address, Matrix); 3],
        [alpha, beta]: [f32; 2],
        precision: Precision,
    ) -> Result<()> {
        let ([m, n, k], batch) = (sizes.map(|size| size as c_int), batch as c_int);
        let [a, b, c] = matrices.map(|(address, _)| pointer::<f32>(address));
        let [lda, ldb, ldc] = matrices.map(|(_, matrix)| matrix.leading as c_int);
        let [sa, sb, sc] = matrices.map(|(_, matrix)| matrix.step as i64);
        let [op_a, op_b, _] = matrices.map(|(_, matrix)| match matrix.turned {
            true => cublasOperation_t::CUBLAS_OP_T,
            false => cublasOperation_t::CUBLAS_OP_N,
        });
        let (handle, alpha, beta) = (self.handle, &raw const alpha, &raw const beta);
        let float = cudaDataType::CUDA_R_32F;
        // SAFETY: the handle is alive, and cuBLAS reads the two scales before it returns.
        unsafe {
            match self.stream.context.info.precision(precision) {
                Precision::F32 if batch == 1 => call!(cublasSgemm_v2(
                    handle, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc
                )),
                Precision::F32 => call!(cublasSgemmStridedBatched(
                    handle, op_a, op_b, m, n, k, alpha, a, lda, sa, b, ldb, sb, beta, c, ldc, sc,
                    batch
                )),
                // cuBLAS itself rounds the factors, to bf16 or TF32, where it has a kernel that does.
                Precision::Bf16 => call!(cublasGemmStridedBatchedEx(
                    handle,
                    op_a,
                    op_b,
                    m,
                    n,
                    k,
                    alpha.cast(),
                    a.cast(),
                    float,
                    lda,
                    sa,
                    b.cast(),
                    float,
                    ldb,
                    sb,
                    beta.cast(),
                    c.cast(),
                    float,
                    ldc,
                    sc,
                    batch,
                    cublasComputeType_t::CUBLAS_COMPUTE_32F_FAST_16BF,
                    cublasGemmAlgo_t::CUBLAS_GEMM_DEFAULT,
                )),
            }
        }
    }
}

impl Drop for Products {
    fn drop(&mut self) {
        // SAFETY: the handle is ours.
        self.stream.context.release(|| unsafe { call!(cublasDestroy_v2(self.handle)) });
    }
}
