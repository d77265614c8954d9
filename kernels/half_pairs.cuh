// Two 8-bit pixels in one register, for GPUs that have half2 min and max (sm_80) but no 16-bit
// integer ones. A byte's bits are a subnormal half of the same order, and flush-to-zero only
// touches float32.
#pragma once
#include <cuda_fp16.h>

#include "convert.cuh"

struct HalfPair {
  u32 bits;
};

__device__ __forceinline__ __half2 as_halves(HalfPair pair) {
  return __halves2half2(__ushort_as_half(u16(pair.bits)), __ushort_as_half(u16(pair.bits >> 16)));
}
__device__ __forceinline__ HalfPair lesser(HalfPair a, HalfPair b) {
  return {same_bits<u32>(__hmin2(as_halves(a), as_halves(b)))};
}
__device__ __forceinline__ HalfPair greater(HalfPair a, HalfPair b) {
  return {same_bits<u32>(__hmax2(as_halves(a), as_halves(b)))};
}
