use std::ffi::{CStr, c_char, c_int, c_void};

unsafe extern "C" {
    fn softmax(x: *const f64, m: i64, n: i64, result: *mut *mut f64, result_shape: *mut [i64; 2]) -> c_int;
    fn softmax_free(array: *mut c_void);
    fn softmax_message(status: c_int) -> *const c_char;
}

fn rows<const N: usize>(x: &[[f64; N]]) -> Result<Vec<f64>, String> {
    let (mut result, mut shape) = (std::ptr::null_mut(), [0; 2]);
    // SAFETY: the extents are those of `x`, and the result is read only after a success and before it is released.
    unsafe {
        match softmax(x.as_ptr().cast(), x.len() as i64, N as i64, &mut result, &mut shape) {
            0 => {
                let copy = std::slice::from_raw_parts(result, (shape[0] * shape[1]) as usize).to_vec();
                softmax_free(result.cast());
                Ok(copy)
            }
            status => Err(CStr::from_ptr(softmax_message(status)).to_string_lossy().into_owned()),
        }
    }
}

fn main() -> Result<(), String> {
    rows(&[[0.0, 0.0], [1000.0, 0.0]])?.iter().for_each(|y| println!("{y}"));
    Ok(())
}
