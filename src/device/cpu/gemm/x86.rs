//! The tile for AVX-512 and AVX2, in assembly.
//!
//! A core that shares its decoder with another thread is bound by instructions before it is bound
//! by multiplications, so the loop is unrolled. Compilers then spill the sums, and take minutes.
//!
//! | Register | Holds |
//! |---|---|
//! | `rdi` | the [`Tile`] |
//! | `r8` to `r15` | the rows of A; if it is transposed, A and the steps of A and B in bytes |
//! | `rax`, `rsi`, `rdx` | the place in the depth, in B, and in what is fetched ahead |
//! | vectors from 0 | the sums, row by row; then a row of B, and last a value of A |

use std::arch::asm;
use std::mem::offset_of;

use super::{Ahead, Run, Tile};

/// Repeats `$body` with `\n` as each sum's register, `\r` as its row's and `\b` as its column's.
macro_rules! each_sum {
    ($($body:expr),*) => { concat!(
        ".irp n,0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23\n",
        ".irp r,8,9,10,11,12,13,14,15\n",
        ".if (\\r - 8 < {rows}) && (\\r - 8 == \\n / {vectors})\n",
        ".irp b,12,13,24,25,26,27\n",
        ".if \\b - {first_b} == \\n - (\\r - 8) * {vectors}\n",
        $($body, "\n",)*
        ".endif\n.endr\n.endif\n.endr\n.endr\n",
    ) };
}

/// Step `$k` of a round, on registers whose names start with `$v`. Number `$a` takes values of A.
macro_rules! step {
    ($add:literal, $v:literal, $a:literal, $k:literal) => {
        concat!(
            each_sum!(
                ".if \\r == 8",
                concat!(
                    "vmovups ",
                    $v,
                    "\\b, [rsi + ((1 - {transposed}) * ",
                    $k,
                    " * {vectors} + \\n) * {bytes}]"
                ),
                ".endif"
            ),
            each_sum!(
                // A value that is used once needs no register.
                ".if ({bytes} == 64) && ({vectors} == 1) && ({half} + {transposed} == 0)",
                concat!(
                    $add,
                    " zmm\\n, zmm\\b, dword ptr [r\\r + 4 * rax + 4 * ",
                    $k,
                    "]{{1to16}}"
                ),
                ".else",
                ".if (\\b == {first_b}) && {transposed}",
                concat!("vbroadcastss ", $v, $a, ", dword ptr [r8 + 4 * (\\r - 8)]"),
                ".elseif \\b == {first_b}",
                concat!("vbroadcastss ", $v, $a, ", dword ptr [r\\r + 4 * rax + 4 * ", $k, "]"),
                ".endif",
                ".if {half} && (\\b == {first_b} + {vectors} - 1)",
                concat!($add, " ymm\\n, ymm\\b, ymm", $a),
                ".else",
                concat!($add, " ", $v, "\\n, ", $v, "\\b, ", $v, $a),
                ".endif",
                ".endif"
            ),
            ".if {transposed}\nadd r8, r9\nadd rsi, r10\n.endif\n",
        )
    };
}

macro_rules! tile {
    ($name:ident, $add:literal, $v:literal, $a:literal, $xor:literal, $first_b:literal, $bytes:literal) => {
        /// With `HALF`, the last vector is half as wide: some cores then take half the time for it.
        ///
        /// # Safety
        /// The processor has the instructions, and the tile's matrices are whole.
        pub unsafe fn $name<const ROWS: usize, const VECTORS: usize, const HALF: bool, const TRANSPOSED: bool>(tile: &mut Tile) {
            // SAFETY: it reads and writes what the portable tile does, and declares its registers.
            unsafe {
                asm!(
                    "mov rdx, [rdi + {next}]",
                    "21:",
                    "mov rcx, [rdi + {row}]",
                    each_sum!(concat!($xor, " ", $v, "\\n, ", $v, "\\n, ", $v, "\\n")),
                    ".irp r,8,9,10,11,12,13,14,15",
                    ".if (\\r == 8) || ((\\r - 8 < {rows}) && ({transposed} == 0))",
                    "mov r\\r, [rdi + 8 * rcx + {a} + 8 * (\\r - 8)]",
                    ".endif", ".endr",
                    ".if {transposed}",
                    "mov r9, [rdi + {a_step}]", "shl r9, 2",
                    "mov r10, [rdi + {b_step}]", "shl r10, 2",
                    ".endif",
                    "mov rsi, [rdi + {b}]",
                    "mov rcx, [rdi + {runs_start}]",
                    "jmp 29f",

                    // The piece that is fetched ahead has ended.
                    "22:",
                    "mov rdx, [rdi + {piece_end}]",
                    "sub qword ptr [rdi + {pieces_left}], 1",
                    "jz 23f",
                    "add rdx, [rdi + {stride}]",
                    "mov [rdi + {piece_end}], rdx",
                    "sub rdx, [rdi + {piece_len}]",
                    "jmp 32f",
                    "23:",
                    "sub rdx, 4",
                    "mov qword ptr [rdi + {pace}], 0",
                    "jmp 32f",

                    // One more row to fetch.
                    "24:",
                    "sub rcx, 1",
                    "mov [rdi + {wanted}], rcx",
                    "mov rcx, [rdi + 8 * rcx + {wishes}]",
                    ".irp line,0,64,128,192",
                    ".if \\line < {vectors} * {bytes}", "prefetcht1 [rcx + \\line]", ".endif",
                    ".endr",
                    "jmp 33f",

                    // A run. `end` is first where no round of four steps fits any more.
                    "25:",
                    "lea rax, [rcx + {run_size}]", "mov [rdi + {run}], rax",
                    "mov rax, [rcx + {run_offset}]",
                    "mov rcx, [rcx + {run_len}]",
                    "lea rcx, [rax + rcx - 3]",
                    "mov [rdi + {end}], rcx",
                    "jmp 33f",
                    ".p2align 5",
                    "26:",
                    "prefetcht1 [rdx]", "add rdx, [rdi + {pace}]",
                    step!($add, $v, $a, "0"), step!($add, $v, $a, "1"),
                    "prefetcht1 [rdx]", "add rdx, [rdi + {pace}]",
                    step!($add, $v, $a, "2"), step!($add, $v, $a, "3"),
                    ".if {transposed} == 0", "add rsi, 4 * {vectors} * {bytes}", ".endif",
                    "add rax, 4",
                    "cmp rdx, [rdi + {piece_end}]",
                    "jae 22b",
                    "32:",
                    "mov rcx, [rdi + {wanted}]", "test rcx, rcx",
                    "jnz 24b",
                    "33:",
                    "cmp rax, [rdi + {end}]",
                    "jl 26b",
                    "add qword ptr [rdi + {end}], 3",
                    "34:",
                    "cmp rax, [rdi + {end}]",
                    "jge 27f",
                    step!($add, $v, $a, "0"),
                    ".if {transposed} == 0", "add rsi, {vectors} * {bytes}", ".endif",
                    "add rax, 1",
                    "jmp 34b",
                    "27:",
                    "mov rcx, [rdi + {run}]",
                    "29:",
                    "cmp rcx, [rdi + {runs_end}]",
                    "jne 25b",

                    "mov rax, [rdi + {c_row}]", "shl rax, 2",
                    "mov rsi, [rdi + {c}]", "mov rcx, rsi",
                    "cmp byte ptr [rdi + {resume}], 0",
                    "je 28f",
                    each_sum!(
                        concat!("vaddps ", $v, "\\n, ", $v, "\\n, [rcx + (\\b - {first_b}) * {bytes}]"),
                        ".if \\b - {first_b} == {vectors} - 1", "add rcx, rax", ".endif"
                    ),
                    "28:",
                    each_sum!(
                        concat!("vmovups [rsi + (\\b - {first_b}) * {bytes}], ", $v, "\\n"),
                        ".if \\b - {first_b} == {vectors} - 1", "add rsi, rax", ".endif"
                    ),
                    "mov [rdi + {c}], rsi",
                    "mov rcx, [rdi + {row}]", "add rcx, {rows}", "mov [rdi + {row}], rcx",
                    "add rcx, {rows}", "cmp rcx, [rdi + {row_count}]",
                    "jbe 21b",
                    "mov [rdi + {next}], rdx",
                    "vzeroupper",
                    half = const HALF as usize,
                    row = const offset_of!(Tile, row),
                    row_count = const offset_of!(Tile, rows),
                    run = const offset_of!(Tile, run),
                    rows = const ROWS,
                    vectors = const VECTORS,
                    transposed = const TRANSPOSED as usize,
                    first_b = const $first_b,
                    bytes = const $bytes,
                    a = const offset_of!(Tile, a),
                    a_step = const offset_of!(Tile, a_step),
                    b = const offset_of!(Tile, b),
                    b_step = const offset_of!(Tile, b_step),
                    c = const offset_of!(Tile, c),
                    c_row = const offset_of!(Tile, c_row),
                    resume = const offset_of!(Tile, resume),
                    runs_start = const offset_of!(Tile, runs.start),
                    runs_end = const offset_of!(Tile, runs.end),
                    end = const offset_of!(Tile, end),
                    wanted = const offset_of!(Tile, wanted),
                    wishes = const offset_of!(Tile, wishes),
                    run_size = const size_of::<Run>(),
                    run_offset = const offset_of!(Run, offset),
                    run_len = const offset_of!(Run, len),
                    next = const offset_of!(Tile, ahead) + offset_of!(Ahead, next),
                    piece_end = const offset_of!(Tile, ahead) + offset_of!(Ahead, piece_end),
                    piece_len = const offset_of!(Tile, ahead) + offset_of!(Ahead, piece_len),
                    pieces_left = const offset_of!(Tile, ahead) + offset_of!(Ahead, pieces_left),
                    stride = const offset_of!(Tile, ahead) + offset_of!(Ahead, stride),
                    pace = const offset_of!(Tile, ahead) + offset_of!(Ahead, pace),
                    in("rdi") tile,
                    out("r12") _, out("r13") _, out("r14") _, out("r15") _,
                    clobber_abi("sysv64"),
                    options(nostack),
                );
            }
        }
    };
}

tile!(avx512_pairs, "vdpbf16ps", "zmm", "31", "vpxord", 24, 64);
tile!(avx512, "vfmadd231ps", "zmm", "31", "vpxord", 24, 64);
tile!(avx2, "vfmadd231ps", "ymm", "15", "vxorps", 12, 32);
