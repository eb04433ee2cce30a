//! The instruction for each operator, by type and instruction set. What has no entry is built from what has.

use iced_x86::Mnemonic::{self, *};

use super::Form;
use crate::ir::{Prim, Scalar};
use crate::x86::Isa;
use crate::x86::machine::Cc;

/// A gap in a row.
const NONE: Mnemonic = INVALID;

/// The instruction in a row of: scalar `f32`, scalar `f64`, packed `f32`, packed `f64`.
pub(super) fn column(form: Form, row: [Mnemonic; 4]) -> Mnemonic {
    row[2 * usize::from(form.is_packed()) + form.pick(0, 1)]
}

pub(super) fn float(prim: Prim, form: Form, isa: Isa) -> Mnemonic {
    let rounds: bool = matches!(prim, Prim::Floor | Prim::Ceil | Prim::Trunc | Prim::Nearbyint);
    let row: [Mnemonic; 4] = match prim {
        Prim::Add => [Vaddss, Vaddsd, Vaddps, Vaddpd],
        Prim::Sub => [Vsubss, Vsubsd, Vsubps, Vsubpd],
        Prim::Mul => [Vmulss, Vmulsd, Vmulps, Vmulpd],
        Prim::Div => [Vdivss, Vdivsd, Vdivps, Vdivpd],
        Prim::Sqrt => [Vsqrtss, Vsqrtsd, Vsqrtps, Vsqrtpd],
        Prim::Lesser => [Vminss, Vminsd, Vminps, Vminpd],
        Prim::Greater => [Vmaxss, Vmaxsd, Vmaxps, Vmaxpd],
        Prim::Min | Prim::Max if isa == Isa::Avx512 => [Vrangess, Vrangesd, Vrangeps, Vrangepd],
        _ if rounds && isa == Isa::Avx512 => [Vrndscaless, Vrndscalesd, Vrndscaleps, Vrndscalepd],
        _ if rounds => [Vroundss, Vroundsd, Vroundps, Vroundpd],
        _ if prim.compares() => [Vcmpss, Vcmpsd, Vcmpps, Vcmppd],
        _ => unreachable!("{prim:?} is not one instruction"),
    };
    column(form, row)
}

/// The 132, 213 and 231 forms of a multiply-add.
pub(super) fn fused(prim: Prim, form: Form) -> [Mnemonic; 3] {
    let rows: [[Mnemonic; 4]; 3] = match prim {
        Prim::Fma => [
            [Vfmadd132ss, Vfmadd132sd, Vfmadd132ps, Vfmadd132pd],
            [Vfmadd213ss, Vfmadd213sd, Vfmadd213ps, Vfmadd213pd],
            [Vfmadd231ss, Vfmadd231sd, Vfmadd231ps, Vfmadd231pd],
        ],
        Prim::Fms => [
            [Vfmsub132ss, Vfmsub132sd, Vfmsub132ps, Vfmsub132pd],
            [Vfmsub213ss, Vfmsub213sd, Vfmsub213ps, Vfmsub213pd],
            [Vfmsub231ss, Vfmsub231sd, Vfmsub231ps, Vfmsub231pd],
        ],
        _ => [
            [Vfnmadd132ss, Vfnmadd132sd, Vfnmadd132ps, Vfnmadd132pd],
            [Vfnmadd213ss, Vfnmadd213sd, Vfnmadd213ps, Vfnmadd213pd],
            [Vfnmadd231ss, Vfnmadd231sd, Vfnmadd231ps, Vfnmadd231pd],
        ],
    };
    rows.map(|row| column(form, row))
}

/// For integers of 32 and 64 bits, and for `bool`. Shifts take their counts from a register.
pub(super) fn integer(prim: Prim, form: Form, isa: Isa) -> Option<Mnemonic> {
    // Scalar; lanes of 32 bits; lanes of 64 bits under AVX2 and under AVX-512; `k` registers.
    let row: [Mnemonic; 5] = match (prim, form.ty.is_signed()) {
        (Prim::Add, _) => [Add, Vpaddd, Vpaddq, Vpaddq, NONE],
        (Prim::Sub, _) => [Sub, Vpsubd, Vpsubq, Vpsubq, NONE],
        (Prim::Mul, _) => [Imul, Vpmulld, NONE, Vpmullq, NONE],
        (Prim::And, _) => [And, Vandps, Vandps, Vandps, Kandw],
        (Prim::Or, _) => [Or, Vorps, Vorps, Vorps, Korw],
        (Prim::Xor, _) => [Xor, Vxorps, Vxorps, Vxorps, Kxorw],
        (Prim::Abs, true) => [NONE, Vpabsd, NONE, Vpabsq, NONE],
        (Prim::Min, true) => [NONE, Vpminsd, NONE, Vpminsq, NONE],
        (Prim::Min, false) => [NONE, Vpminud, NONE, Vpminuq, NONE],
        (Prim::Max, true) => [NONE, Vpmaxsd, NONE, Vpmaxsq, NONE],
        (Prim::Max, false) => [NONE, Vpmaxud, NONE, Vpmaxuq, NONE],
        (Prim::Shl, _) => [Shlx, Vpsllvd, Vpsllvq, Vpsllvq, NONE],
        (Prim::Shr, true) => [Sarx, Vpsravd, NONE, Vpsravq, NONE],
        (Prim::Shr, false) => [Shrx, Vpsrlvd, Vpsrlvq, Vpsrlvq, NONE],
        _ => return None,
    };
    let column: usize = match (form.is_packed(), isa) {
        (false, _) => 0,
        (true, Isa::Avx512) if form.is_mask() => 4,
        (true, Isa::Avx512) => form.pick(1, 3),
        (true, _) => form.pick(1, 2),
    };
    Some(row[column]).filter(|&mnemonic| mnemonic != NONE)
}

/// The same shift by a count that is known.
pub(super) fn shift_by_immediate(shift: Mnemonic) -> Mnemonic {
    match shift {
        Shlx => Shl,
        Sarx => Sar,
        Shrx => Shr,
        Vpsllvd => Vpslld,
        Vpsllvq => Vpsllq,
        Vpsravd => Vpsrad,
        Vpsravq => Vpsraq,
        Vpsrlvd => Vpsrld,
        _ => Vpsrlq,
    }
}

/// For a comparison: its signed and its unsigned condition, and its predicate in `vcmp` and in `vpcmp`.
pub(super) fn comparison(prim: Prim) -> (Cc, Cc, i64, i64) {
    match prim {
        Prim::Lt => (Cc::Less, Cc::Below, 0x11, 1),
        Prim::Le => (Cc::LessOrEqual, Cc::BelowOrEqual, 0x12, 2),
        Prim::Gt => (Cc::Greater, Cc::Above, 0x1E, 6),
        Prim::Ge => (Cc::GreaterOrEqual, Cc::AboveOrEqual, 0x1D, 5),
        Prim::Eq => (Cc::Equal, Cc::Equal, 0, 0),
        _ => (Cc::NotEqual, Cc::NotEqual, 4, 4),
    }
}

/// The `set` and the `cmov` for a condition.
pub(super) fn conditional(cc: Cc) -> (Mnemonic, Mnemonic) {
    match cc {
        Cc::Below => (Setb, Cmovb),
        Cc::AboveOrEqual => (Setae, Cmovae),
        Cc::Equal => (Sete, Cmove),
        Cc::NotEqual => (Setne, Cmovne),
        Cc::BelowOrEqual => (Setbe, Cmovbe),
        Cc::Above => (Seta, Cmova),
        Cc::Less => (Setl, Cmovl),
        Cc::GreaterOrEqual => (Setge, Cmovge),
        Cc::LessOrEqual => (Setle, Cmovle),
        Cc::Greater => (Setg, Cmovg),
    }
}

/// The conversion between an integer of 32 or 64 bits and a floating-point type, or between those types.
pub(super) fn conversion(from: Form, to: Scalar, isa: Isa) -> Option<Mnemonic> {
    use Scalar::{F32, F64, I32, I64, U32, U64};
    // Scalar and packed, in every set; then the same under AVX-512 alone.
    let row: [Mnemonic; 4] = match (from.ty, to) {
        (F32, F64) => [Vcvtss2sd, Vcvtps2pd, NONE, NONE],
        (F64, F32) => [Vcvtsd2ss, Vcvtpd2ps, NONE, NONE],
        (I32, F32) => [Vcvtsi2ss, Vcvtdq2ps, NONE, NONE],
        (I32, F64) => [Vcvtsi2sd, Vcvtdq2pd, NONE, NONE],
        (I64, F32) => [Vcvtsi2ss, NONE, NONE, Vcvtqq2ps],
        (I64, F64) => [Vcvtsi2sd, NONE, NONE, Vcvtqq2pd],
        (U32, F32) => [NONE, NONE, Vcvtusi2ss, Vcvtudq2ps],
        (U32, F64) => [NONE, NONE, Vcvtusi2sd, Vcvtudq2pd],
        (U64, F32) => [NONE, NONE, Vcvtusi2ss, Vcvtuqq2ps],
        (U64, F64) => [NONE, NONE, Vcvtusi2sd, Vcvtuqq2pd],
        (F32, I32) => [Vcvttss2si, Vcvttps2dq, NONE, NONE],
        (F64, I32) => [Vcvttsd2si, Vcvttpd2dq, NONE, NONE],
        (F32, I64) => [Vcvttss2si, NONE, NONE, Vcvttps2qq],
        (F64, I64) => [Vcvttsd2si, NONE, NONE, Vcvttpd2qq],
        _ => return None,
    };
    let columns = row.into_iter().take(if isa == Isa::Avx512 { 4 } else { 2 });
    columns.skip(from.is_packed().into()).step_by(2).find(|&mnemonic| mnemonic != NONE)
}

/// What extends an integer of 8 or 16 bits, or a `bool` in memory, to 32 bits.
pub(super) fn extension(form: Form) -> Mnemonic {
    match (form.is_packed(), form.ty) {
        (false, Scalar::I8 | Scalar::I16) => Movsx,
        (false, _) => Movzx,
        (true, Scalar::I8) => Vpmovsxbd,
        (true, Scalar::I16) => Vpmovsxwd,
        (true, Scalar::U16) => Vpmovzxwd,
        (true, _) => Vpmovzxbd,
    }
}

/// What moves this many bytes between a vector register and memory.
pub(super) fn vector_move(bytes: u8) -> Mnemonic {
    match bytes {
        4 => Vmovss,
        8 => Vmovsd,
        _ => Vmovups,
    }
}
