//! Linear layers and matrix products through cuBLAS.

use std::ffi::c_int;
use std::rc::Rc;

use cudarc::cublas::sys::{cublasHandle_t, cublasMath_t, cublasOperation_t};

use super::api::{call, output, pointer};
use super::cudnn::{Operands, Pass};
use super::driver::Stream;
use super::memory::{Memory, Span};
use super::product::Product;
use crate::error::Result;
use crate::ops::Window;
use crate::program::ConvShape;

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

    pub fn multiply(&self, product: &Product, a: Span, b: Span, y: Span) -> Result<()> {
        let spans = if product.swapped { [b, a, y] } else { [a, b, y] };
        let ([m, n, k], batch) = (product.sizes.map(|size| size as c_int), product.batch as c_int);
        let [lda, ldb, ldc] = product.matrices.map(|matrix| matrix.leading as c_int);
        let [sa, sb, sc] = product.matrices.map(|matrix| matrix.step as i64);
        let [op_a, op_b, _] = product.matrices.map(|matrix| match matrix.turned {
            true => cublasOperation_t::CUBLAS_OP_T,
            false => cublasOperation_t::CUBLAS_OP_N,
        });
        product.launches.iter().try_for_each(|launch| {
            let start = |i: usize| spans[i].slice(launch.starts[i]..spans[i].len).address;
            let [a, b, c] = [0, 1, 2].map(|i| pointer::<f32>(start(i)));
            let (alpha, beta) = (&product.scale, &f32::from(launch.adds));
            // SAFETY: the handle is alive, and cuBLAS reads the two factors before it returns.
            unsafe {
                call!(cublasSgemmStridedBatched(
                    self.handle,
                    op_a,
                    op_b,
                    m,
                    n,
                    k,
                    alpha,
                    a,
                    lda,
                    sa,
                    b,
                    ldb,
                    sb,
                    beta,
                    c,
                    ldc,
                    sc,
                    batch
                ))
            }
        })
    }

    /// cuBLAS is column-major, so it sees x as `[inputs, batch]`, the weight as `[inputs, outputs]`
    /// and y as `[outputs, batch]`.
    pub fn run(
        &self,
        shape: &ConvShape,
        pass: Pass,
        Operands { x, weight, y }: Operands,
    ) -> Result<()> {
        let [batch, inputs, outputs] =
            [shape.input.batch, shape.input.channels, shape.output.channels].map(|n| n as c_int);
        let (x, w, y) = ((x.address, inputs), (weight.address, inputs), (y.address, outputs));
        let (plain, turned) = (cublasOperation_t::CUBLAS_OP_N, cublasOperation_t::CUBLAS_OP_T);
        let (a, a_form, b, b_form, c, [m, n, k]) = match pass {
            Pass::Forward => (w, turned, x, plain, y, [outputs, batch, inputs]),
            Pass::InputGradient => (w, plain, y, plain, x, [inputs, batch, outputs]),
            Pass::WeightGradient => (x, plain, y, turned, w, [inputs, outputs, batch]),
        };
        // SAFETY: the handle is alive, and cuBLAS reads the two factors before it returns.
        unsafe {
            call!(cublasSgemm_v2(
                self.handle,
                a_form,
                b_form,
                m,
                n,
                k,
                &1.0,
                pointer(a.0),
                a.1,
                pointer(b.0),
                b.1,
                &0.0,
                pointer(c.0),
                c.1,
            ))
        }
    }
}

impl Drop for Products {
    fn drop(&mut self) {
        // SAFETY: the handle is ours.
        self.stream.context.release(|| unsafe { call!(cublasDestroy_v2(self.handle)) });
    }
}
