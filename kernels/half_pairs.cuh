// Two 8-bit pixels in one register, for GPUs that have half2 min and max (sm_80) but no 16-bit
// integer ones. A byte's bits are a subnormal half of the same order, and flush-to-zero only
// touches float32.
#pragma once
#include <cuda_fp16.h>

#include "types.cuh"

struct HalfPair {
  u32 bits;
};

__device__ __forceinline__ __half2 as_halves(HalfPair pair) {
  return *reinterpret_cast<const __half2*>(&pair.bits);
}
__device__ __forceinline__ HalfPair as_pair(__half2 halves) {
  return {*reinterpret_cast<const u32*>(&halves)};
}
__device__ __forceinline__ HalfPair lesser(HalfPair a, HalfPair b) {
  return as_pair(__hmin2(as_halves(a), as_halves(b)));
}
__device__ __forceinline__ HalfPair greater(HalfPair a, HalfPair b) {
  return as_pair(__hmax2(as_halves(a), as_halves(b)));
}
